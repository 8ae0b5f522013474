"""The fill of a user's table beside MissForest, boosting and linear interpolation, on any folder of tables.

The baselines get a panel with its stations side by side. Seconds leave out reading and writing the file.
"""

import time

import numpy as np
import pandas as pd

from experiments.harness import masked_tables, records, study, workers
from experiments.harness.masked_tables import MaskedTable
from experiments.peers import analyst
from procti_jax.filler.core.outages import KINDS
from procti_jax.filler.distribution.bounds import BoundedDistribution
from procti_jax.filler.outputs.periods import Periods
from procti_jax.filler.outputs.totals import reach

BASELINES = {"MissForest": analyst.missforest, "boosting": analyst.boosting, "linear": analyst.linear}
EFFORTS = ("quick", "thorough")
_DRAWS = 39


def totals_covered(masked: MaskedTable, distribution: BoundedDistribution) -> dict[str, float]:
    """How often a gap's true total lies within the draws' 90% range."""
    kinds = masked.wide.to_matrix(masked.kinds, -1)
    hidden = kinds >= 0
    begins = np.flatnonzero((np.diff(kinds, prepend=-1) != 0)[hidden])

    def totals(cells: np.ndarray) -> np.ndarray:
        return np.add.reduceat(masked.wide.to_matrix(cells)[hidden], begins).round(9)

    lower, upper = np.quantile(list(map(totals, distribution.draws(_DRAWS))), [0.05, 0.95], axis=0, method="weibull")
    truth, kind = totals(masked.truth.values), kinds[hidden][begins]
    covered = (lower <= truth) & (truth <= upper)
    return {f"totals_{KINDS[place]}": covered[kind == place].mean() for place in np.unique(kind)}


def months_covered(masked: MaskedTable, distribution: BoundedDistribution) -> dict[str, float]:
    """How often a month's true sum lies within its 90% interval, where a cell of it was hidden."""
    if masked.months is None:
        return {}
    periods, known = (
        Periods.numbered(masked.months, masked.months, masked.truth.lengths),
        ~np.isnan(masked.truth.values),
    )
    centre, truth = (periods.sums(cells * known) for cells in (distribution.centre, masked.truth.values))
    departures = np.array([periods.sums(draw * known) - centre for draw in distribution.draws(_DRAWS)])
    below, above = reach(departures, 0.9)
    slack = 1e-9 * np.abs(truth)
    covered = (centre + below - slack <= truth) & (truth <= centre + above + slack)
    return {"months": covered[periods.sums(masked.kinds >= 0) > 0].mean()}


def measure(flags: study.Flags, name: str, method: str) -> pd.DataFrame:
    masked = MaskedTable.of(flags, name)
    shown, truth, began = masked.shown, masked.truth.values, time.monotonic()
    if method in BASELINES:
        filled = masked.wide.to_panel(BASELINES[method](masked.wide.to_matrix(shown.values), shown.cycles))
        figures = {"seconds": time.monotonic() - began}
    else:
        distribution, accuracy = masked.fill(method, {})
        filled, (lower, upper) = distribution.centre, distribution.interval(0.9)
        figures = {"seconds": time.monotonic() - began, "reported_ratio": accuracy.pooled["ratio"]}
        slack = 1e-9 * np.abs(truth)
        figures |= masked.by_kind((lower <= truth + slack) & (truth - slack <= upper), "cover")
        figures |= totals_covered(masked, distribution) | months_covered(masked, distribution)
    size = "{1:,} × {0}".format(*masked.wide.matrix.values.shape)
    return pd.DataFrame([{"table": name, "size": size, "method": method, **masked.errors(filled), **figures}])


def _geometric_mean(figures: pd.DataFrame | pd.Series) -> pd.Series | float:
    return np.exp(np.log(figures).mean())


def by_table(rows: pd.DataFrame) -> pd.DataFrame:
    errors = rows.pivot(index=["table", "size"], columns="method", values="mae_all")
    errors.loc[("geometric mean", ""), :] = _geometric_mean(errors.dropna(axis=1))
    cells = errors.map("{:.3f}".format, na_action="ignore")
    table = cells[[method for method in (*EFFORTS, *BASELINES) if method in cells]]
    best = errors.drop(index="geometric mean").filter(BASELINES).min(axis=1)
    best.loc[("geometric mean", "")] = _geometric_mean(best)
    return table.assign(**{"quick over the best baseline": errors.get("quick", np.nan) / best}).reset_index()


def by_kind(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for kind in ("all", *KINDS):
        errors = rows.pivot(index="table", columns="method", values=f"mae_{kind}")
        best = errors.filter(BASELINES).min(axis=1)
        line = {"gaps": kind} | {
            name: _geometric_mean(errors[name] / best) for name in errors.filter([*EFFORTS, "linear"])
        }
        quick = rows[rows["method"] == "quick"].filter([f"cover_{kind}", f"totals_{kind}"]).mean()
        lines.append(
            line | {"90% intervals": quick.get(f"cover_{kind}"), "90% range of totals": quick.get(f"totals_{kind}")}
        )
    return pd.DataFrame(lines)


def reported_accuracy(rows: pd.DataFrame) -> pd.DataFrame:
    """What the quick fill says of itself, beside the truth."""
    quick, linear = (rows[rows["method"] == method].set_index("table") for method in ("quick", "linear"))
    figures = {"reported ratio": quick["reported_ratio"], "true ratio": quick["mae_all"] / linear["mae_all"]}
    table = pd.DataFrame(figures | {"90% intervals": quick["cover_all"], "monthly sums": quick.get("months")})
    table.insert(2, "reported over true", table["reported ratio"] / table["true ratio"])
    table.loc["mean"] = table.mean()
    return table.reset_index()


def main() -> None:
    parser = masked_tables.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=[*EFFORTS, *BASELINES], default=["quick", *BASELINES])
    flags = parser.parse_args()
    jobs = [(name, method) for name in masked_tables.chosen(flags) for method in flags.methods]
    batches = workers.each(flags, measure, jobs)
    rows = records.record(flags.results, "comparison", batches, ["table", "method"], ["scikit-learn"])
    print(
        records.markdown(by_table(rows), 2),
        records.markdown(by_kind(rows)),
        records.markdown(reported_accuracy(rows), 2),
        sep="\n\n",
    )


if __name__ == "__main__":
    study.launch(main)
