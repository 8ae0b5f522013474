"""What raw data does to a fill: bad readings, helpers, holidays, uneven times, relations between columns and sums.

Errors are mean absolute errors in column deviations. Each row sets the fill beside the same fill without the feature
under test, and beside linear interpolation.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.harness import corpus, records, study
from procti_jax import Imputer
from procti_jax.filler.core import outages
from procti_jax.filler.prepare import calendar

Figures = dict[str, Any]
_ROWS = 8000
_SHARE_OF_SPIKES = 0.002
_SHARE_OF_GAPS_AFTER_ZERO = 0.05
_STUCK_RUNS, _STUCK_ROWS = 2, 48
_HOLIDAYS_APART = 7


def folder_parser(about: str) -> argparse.ArgumentParser:
    """The flags that `frame_of` reads, and the folder for results."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("folder", type=Path, help="of tables with dates and one series each")
    parser.add_argument("--exclude", nargs="*", default=[], help="columns that have no plain error, such as angles")
    parser.add_argument("--results", type=Path, default=study.RESULTS)
    return parser


def frame_of(flags: study.Flags, name: str) -> pd.DataFrame:
    """NAME, or NAME:COUNT for its first so many columns."""
    name, _, count = name.partition(":")
    table = corpus.read(next(flags.folder.glob(f"{name}.*")))
    names = [column for column in table.learnable if column not in flags.exclude][: int(count or 0) or None]
    return pd.DataFrame(table.series(tuple(names)).values, pd.DatetimeIndex(table.grid.wall), names)


def with_gaps(truth: pd.DataFrame, generator: np.random.Generator) -> pd.DataFrame:
    return truth.mask(outages.typical(generator, np.zeros(truth.shape[1], int), len(truth), outages.SHARES).T >= 0)


def linear(gappy: pd.DataFrame) -> pd.DataFrame:
    return gappy.interpolate("time", limit_direction="both")


def errors(truth: pd.DataFrame, gappy: pd.DataFrame, **fills: pd.DataFrame) -> Figures:
    hidden = (gappy.isna() & truth.notna()).to_numpy()
    fills = fills | {"linear": linear(gappy)}
    return {
        name: ((fill[list(truth)] - truth).abs() / truth.std()).to_numpy()[hidden].mean()
        for name, fill in fills.items()
    }


def fill(gappy: pd.DataFrame, **arguments: Any) -> pd.DataFrame:
    return Imputer(**{"estimate": "median"} | arguments).fit_transform(gappy)


def faults(truth: pd.DataFrame, generator: np.random.Generator) -> Figures:
    """Spikes of 4 to 30 deviations, stuck runs, and zeros just before gaps."""
    truth = truth[:_ROWS]
    clean = with_gaps(truth, generator)
    heights = generator.uniform(4, 30, truth.shape) * generator.choice([-1, 1], truth.shape) * truth.std().to_numpy()
    faulty = clean + heights * (generator.random(truth.shape) < _SHARE_OF_SPIKES)
    before_gap = clean.notna() & clean.shift(-1).isna()
    faulty = faulty.mask(before_gap & (generator.random(truth.shape) < _SHARE_OF_GAPS_AFTER_ZERO), 0)
    for column in range(truth.shape[1]):
        for row in generator.integers(len(truth) - _STUCK_ROWS, size=_STUCK_RUNS):
            faulty.iloc[row : row + _STUCK_ROWS, column] = truth.iloc[row, column]
    faulty = faulty.where(clean.notna())
    fills = {"procti": fill(faulty), "without": fill(faulty, outliers="trust"), "best": fill(clean, outliers="trust")}
    return errors(truth, faulty, **fills)


def helpers(truth: pd.DataFrame, generator: np.random.Generator) -> Figures:
    """The first three columns, with the others as helpers; alone; and with all columns filled."""
    truth = truth[:_ROWS]
    gappy, (wanted, others) = with_gaps(truth, generator), np.split(truth.columns.to_numpy(), [3])
    fills = {"procti": fill(gappy, columns=wanted, helpers=others), "without": fill(gappy, columns=wanted)}
    return errors(truth[wanted], gappy[wanted], **fills, best=fill(gappy))


def holidays(truth: pd.DataFrame, generator: np.random.Generator) -> Figures:
    """Every column is out on every seventh US holiday."""
    days = truth.index.to_numpy("datetime64[D]").astype(int)
    dates = np.unique(days[calendar.is_holiday(days, "US")])
    gappy = truth.mask(np.isin(days, dates[::_HOLIDAYS_APART])[:, None] & truth.notna())
    result = Imputer(holidays="US").impute(gappy)
    lower, upper = result.interval()
    covered = ((lower <= truth) & (truth <= upper)).to_numpy()[gappy.isna() & truth.notna()].mean()
    return errors(truth, gappy, procti=result.filled, without=fill(gappy)) | {"coverage": covered}


def uneven(truth: pd.DataFrame, generator: np.random.Generator) -> Figures:
    """Rows are dropped in runs of log-normal length, and the others' times jitter. A fifth of the cells is hidden."""
    step = truth.index[1] - truth.index[0]
    rows = np.ceil(generator.lognormal(0.5, 1, _ROWS // 3)).astype(int).cumsum()
    truth = truth.iloc[rows[rows < len(truth)]].dropna()
    truth.index += step * generator.uniform(0, 0.5, len(truth))
    gappy = truth.mask(generator.random(truth.shape) < 0.2)
    return errors(truth, gappy, procti=fill(gappy), without=fill(gappy, freq="none"))


def relations(truth: pd.DataFrame, generator: np.random.Generator) -> Figures:
    """With a column of the others' total. The figure is the share of filled rows in which that does not hold."""
    parts = truth[:_ROWS].dropna().round()
    gappy = with_gaps(parts.assign(total=parts.sum(axis=1)), generator)
    fills = {"procti": fill(gappy), "linear": linear(gappy)}
    has_gap = gappy.isna().any(axis=1)
    return {
        name: ((one[list(parts)].sum(axis=1) - one["total"]).abs() > 0.5)[has_gap].mean() for name, one in fills.items()
    }


def totals(truth: pd.DataFrame, generator: np.random.Generator) -> Figures:
    """The figure is the sum of the fills over the true sum, in the columns that are often zero."""
    truth = truth.loc[:, (truth == 0).mean() > 0.2]
    gappy = with_gaps(truth, generator)
    hidden = (gappy.isna() & truth.notna()).to_numpy()
    fills = {"procti": fill(gappy, estimate="mean"), "without": fill(gappy), "linear": linear(gappy)}
    return {name: one.to_numpy()[hidden].sum() / truth.to_numpy()[hidden].sum() for name, one in fills.items()}


TRIALS: dict[str, Callable[[pd.DataFrame, np.random.Generator], Figures]] = {
    trial.__name__: trial for trial in (faults, helpers, holidays, uneven, relations, totals)
}


def main() -> None:
    parser = folder_parser(__doc__)
    for name, trial in TRIALS.items():
        parser.add_argument(f"--{name}", nargs="*", default=[], metavar="TABLE[:COLUMNS]", help=trial.__doc__)
    flags = parser.parse_args()
    batches = (
        pd.DataFrame([{"trial": name, "table": table} | trial(frame_of(flags, table), np.random.default_rng(1))])
        for name, trial in TRIALS.items()
        for table in getattr(flags, name)
    )
    rows = records.record(flags.results, "hazards", batches, ["trial", "table"])
    print(records.markdown(rows.drop(columns=["command", "versions"])))


if __name__ == "__main__":
    study.launch(main)
