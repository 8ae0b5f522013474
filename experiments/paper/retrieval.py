"""What the paper's prototype module does to single windows: attention, regime vector and shifted dominant signal."""

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness import records, runs, study, workers
from procti_jax.evaluation import style

_WINDOWS, _MOST_SHIFTED = 3, 3


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    """One row per number. A signal's `place` is its step; attention's is its prototype."""
    run = runs.Run.of(flags, config)
    model, shown = run.model, run.windows.hide(run.masked.scenarios[0].keep)
    context = jax.device_get(jax.jit(model.recipe.condition)(model.variables, shown))
    alpha, rows = float(model.variables["params"]["strength"]), []
    for window, (weights, regime) in enumerate(zip(*context.retrieval, strict=True)):
        signals = {("attention", ""): weights}
        for index, feature in enumerate(model.features):
            signals["values", feature] = np.where(shown.visible, shown.values, np.nan)[window, :, index]
            signals["regime", feature] = regime[[index]]
        for index in np.argsort(-np.abs(regime))[:_MOST_SHIFTED]:
            signals["dominant", model.features[index]] = context.dominant[window, :, index]
        rows += [(window, *name, *entry) for name, signal in signals.items() for entry in enumerate(signal)]
    frame = pd.DataFrame(rows, columns=["window", "signal", "feature", "place", "value"])
    return frame.assign(alpha=round(alpha, 4), **study.labels(flags, config))


def picture(rows: pd.DataFrame, title: str) -> Figure:
    windows, alpha = rows.groupby("window"), rows["alpha"].iloc[0]
    figure = Figure(figsize=(16, 0.6 + 2.2 * len(windows)), layout="constrained")
    grid = figure.subplots(len(windows), 3 + _MOST_SHIFTED, squeeze=False)
    for (raw, attention, vector, *shifted), (_, window) in zip(grid, windows, strict=True):
        signals = dict(list(window.groupby("signal")))
        regime = signals["regime"].set_index("feature")["value"]
        raw.plot(signals["values"].pivot(index="place", columns="feature", values="value"), lw=1)
        attention.bar(signals["attention"]["place"], signals["attention"]["value"], color=style.OBSERVED)
        vector.barh(list(map(style.plain, regime.index)), regime, color=style.FILLED)
        for axes, name in ((raw, "visible values"), (attention, "attention by prototype"), (vector, "regime vector")):
            axes.set_title(name, fontsize=9)
        for axes, (feature, one) in zip(shifted, signals["dominant"].groupby("feature", sort=False), strict=False):
            axes.plot(one["place"], one["value"], color=style.OBSERVED, lw=1, label="dominant signal")
            axes.plot(one["place"], one["value"] + alpha * regime[feature], color=style.FILLED, lw=1, label="shifted")
            axes.set_title(style.plain(feature), fontsize=9)
    for axes in grid.flat:
        style.tidy(axes)
    grid[0, 3].legend(frameon=False, fontsize=8)
    figure.suptitle(f"{title}: test windows with 10% hidden; alpha = {alpha:.4f}")
    return figure


def main() -> None:
    flags = study.parser(__doc__, ("stock",), seeds=None, recipes=("paper",)).parse_args()
    configs = study.configs_for(flags, {"eval.ratios": (0.1,), "eval.drops": (), "eval.max_windows": _WINDOWS})
    batches = workers.each(flags, measure, [(config,) for config in configs])
    for run, rows in records.record(flags.results, "retrieval", batches, ["dataset"]).groupby(records.RUN):
        style.save(picture(rows, records.caption(*run)), flags.results / f"retrieval-{run[2]}.png", dpi=80)


if __name__ == "__main__":
    study.launch(main)
