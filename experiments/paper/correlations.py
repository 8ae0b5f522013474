"""Heat maps of the correlation between features, on each set's training split."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness import records, study
from procti_jax.evaluation import style
from procti_jax.run import load_splits

_MOST_ROWS = 200_000
_FEWEST_PAIRS = 30


def measure(config: ConfigDict) -> pd.DataFrame:
    """Each pair once, over the rows where both were measured."""
    splits = load_splits(config.data, config.seeds[0])
    values = splits.train.values[:: -(-len(splits.train.values) // _MOST_ROWS)]
    matrix, names = pd.DataFrame(values).corr(min_periods=_FEWEST_PAIRS).to_numpy(), np.array(splits.features)
    first, second = np.triu_indices(len(names))
    pairs = {"first": names[first], "second": names[second], "correlation": matrix[first, second].round(2)}
    return pd.DataFrame({"dataset": config.data.name, "protocol": config.data.protocol, **pairs})


def picture(rows: pd.DataFrame) -> Figure:
    sets = rows.groupby(["dataset", "protocol"], sort=False)
    columns = min(len(sets), 3)
    figure = Figure(figsize=(5 * columns + 1, 4.8 * -(-len(sets) // columns)), layout="constrained")
    for place, (identity, pairs) in enumerate(sets, 1):
        names = pairs["first"].unique()
        half = pairs.pivot(index="first", columns="second", values="correlation").loc[names, names]
        axes = figure.add_subplot(-(-len(sets) // columns), columns, place, facecolor="0.7")
        image = axes.imshow(half.fillna(half.T), cmap="RdBu_r", vmin=-1, vmax=1)
        labels, size = list(map(style.plain, names)), 6 if len(names) > 20 else 8
        axes.set_xticks(range(len(names)), labels, rotation=90, fontsize=size)
        axes.set_yticks(range(len(names)), labels, fontsize=size)
        axes.set_title(records.title(*identity))
    figure.colorbar(image, ax=figure.axes, shrink=0.5, label="Pearson correlation (grey: undefined)")
    return figure


def main() -> None:
    flags = study.parser(__doc__, seeds=None).parse_args()
    batches = map(measure, study.configs_for(flags))
    rows = records.record(flags.results, "correlations", batches, ["dataset", "protocol"])
    style.save(picture(rows), flags.results / "correlations.png")


if __name__ == "__main__":
    study.launch(main)
