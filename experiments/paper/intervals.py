"""The calibration plot: how often intervals of each stated level cover, with 30% of cells hidden."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness import records, runs, study, workers
from procti_jax.evaluation import scoring, style
from procti_jax.evaluation.metrics import ErrorSums

_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)
_KINDS = ("quantiles of the draws", "calibrated")


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    model, _, masked, seed = runs.Run.of(flags, config)
    kinds = _KINDS if config.eval.calibrate else _KINDS[:1]
    sums = {(kind, level): ErrorSums() for kind in kinds for level in _LEVELS}
    for answer in scoring.predictions(model, config, masked, masked.scenarios[0], seed):
        truth, centre = (np.asarray(cells)[answer.targets] for cells in (answer.truth.values, answer.prediction.centre))
        for (kind, level), error_sums in sums.items():
            lower, upper = (answer if kind == "calibrated" else answer._replace(calibration=None)).interval(level)
            error_sums.add(truth, centre, interval=(lower[answer.targets], upper[answer.targets]))
    results = {place: error_sums.result() for place, error_sums in sums.items()}
    rows = [(*place, result["pi90_coverage"], result["pi90_width"]) for place, result in results.items()]
    frame = pd.DataFrame(rows, columns=["intervals", "stated", "coverage", "width"])
    return frame.assign(**study.labels(flags, config), draws=config.eval.draws)


def picture(rows: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, kind in zip(figure.subplots(1, 2, sharey=True), _KINDS, strict=True):
        axes.plot([0, 1], [0, 1], color=style.SIMPLE, ls="--", lw=1)
        for index, (run, curves) in enumerate(rows.groupby(records.RUN, sort=False)):
            curve = curves[curves["intervals"] == kind]
            axes.plot(curve["stated"], curve["coverage"], "o-", ms=3, color=f"C{index}", label=records.caption(*run))
        axes.set(title=kind, xlabel="stated level", ylabel="share of hidden values covered")
        style.tidy(axes)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=8)
    return figure


def main() -> None:
    flags = study.parser(__doc__, seeds=None).parse_args()
    configs = study.configs_for(flags, {"eval.ratios": (0.3,), "eval.drops": ()})
    for config in configs:
        config.eval.max_windows = config.eval.max_windows or 128
    batches = workers.each(flags, measure, [(config,) for config in configs])
    style.save(
        picture(records.record(flags.results, "intervals", batches, records.RUN)), flags.results / "intervals.png"
    )


if __name__ == "__main__":
    study.launch(main)
