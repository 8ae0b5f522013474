"""A map of training windows, coloured by k-means cluster, and each cluster's mean profile.

The paper lays its map out with UMAP. This one uses scikit-learn's t-SNE, after the same reduction by PCA.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE

from experiments.harness import records, study
from procti_jax.data.scaling import Scaler
from procti_jax.data.windows import cut, tiles
from procti_jax.evaluation import style
from procti_jax.inference import simple_fills
from procti_jax.run import load_splits

_CLUSTERS, _COMPONENTS, _WINDOWS = 4, 20, 800


def measure(config: ConfigDict) -> pd.DataFrame:
    """A row for each window, with its place on the map, and one for each cluster and feature, with its mean."""
    (seed,), window = config.seeds, config.data.window
    splits = load_splits(config.data, seed)
    series = Scaler.fit(splits.train).scale(splits.train)
    spans = np.random.default_rng(seed).permutation(tiles(series.lengths, window))
    filled = simple_fills.linear(cut(series, spans[: 10 * config.eval.max_windows or _WINDOWS], window))
    reduced = PCA(min(_COMPONENTS, len(filled)), random_state=seed).fit_transform(filled.reshape(len(filled), -1))
    cluster = KMeans(_CLUSTERS, n_init=10, random_state=seed).fit_predict(reduced)
    x, y = TSNE(perplexity=min(30, len(filled) / 4), random_state=seed).fit_transform(reduced).T
    means = pd.DataFrame(filled.mean(axis=1), columns=splits.features).groupby(cluster).mean()
    profiles = means.rename_axis(index="cluster", columns="feature").stack().reset_index(name="mean")
    rows = pd.concat([pd.DataFrame({"cluster": cluster, "x": x, "y": y}), profiles])
    return rows.round(2).assign(dataset=config.data.name)


def picture(rows: pd.DataFrame, title: str) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    layout, profile = figure.subplots(1, 2, width_ratios=(2, 3))
    for cluster, members in rows.groupby("cluster"):
        windows, means = members.dropna(subset="x"), members.dropna(subset="mean")
        layout.scatter(windows["x"], windows["y"], s=8, color=f"C{cluster}")
        names = means["feature"].map(style.plain)
        profile.plot(names, means["mean"], "o-", ms=4, color=f"C{cluster}", label=f"{len(windows)} windows")
    layout.set(title=f"{title}: windows by PCA and t-SNE", xticks=[], yticks=[])
    profile.set(title="Mean of each cluster", ylabel="z-units")
    profile.tick_params(axis="x", rotation=45)
    profile.legend(frameon=False, fontsize=8)
    style.tidy(profile)
    return figure


def main() -> None:
    flags = study.parser(__doc__, ("beijing",), seeds=None).parse_args()
    rows = records.record(flags.results, "regime_map", map(measure, study.configs_for(flags)), ["dataset"])
    for dataset, own in rows.groupby("dataset"):
        style.save(picture(own, records.title(dataset)), flags.results / f"regime_map-{dataset}.png")


if __name__ == "__main__":
    study.launch(main)
