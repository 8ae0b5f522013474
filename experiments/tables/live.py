"""Filling data as they arrive: from the past only, a day at a time, and with a model that holds no rows.

A model is fitted on the first half of each table and scored on the second. Errors are mean absolute errors in column
deviations.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV

from experiments.harness import records, study
from experiments.tables.hazards import Figures, errors, folder_parser, frame_of, with_gaps
from procti_jax import Imputer

_ROWS, _DAYS, _WEEKS = 8000, 10, 6
_SHIFT_IN_DEVIATIONS = 5


def autoregression(gappy: pd.DataFrame, half: int, day: int) -> pd.DataFrame:
    """Each row from the two before it and from the day before, corrected by the errors in its own readings."""
    scores = (gappy - gappy[:half].mean()) / gappy[:half].std()
    filled, lags = scores[:half].interpolate(limit_direction="both").to_numpy(), np.array([1, 2, day, day + 1])
    rows = np.arange(lags[-1], half)
    inputs = filled[rows[:, None] - lags].reshape(len(rows), -1)
    model = RidgeCV(np.logspace(-2, 3, 6)).fit(inputs, filled[rows])
    covariance = np.atleast_2d(np.cov((filled[rows] - model.predict(inputs).reshape(len(rows), -1)).T))
    filled = np.concatenate([filled, scores[half:]])
    for row in half + np.flatnonzero(scores[half:].isna().any(axis=1)):
        expected, read = model.coef_ @ filled[row - lags].ravel() + model.intercept_, ~np.isnan(filled[row])
        surprise = np.linalg.lstsq(covariance[read][:, read], (filled[row] - expected)[read], rcond=1e-4)[0]
        filled[row, ~read] = (expected + covariance[:, read] @ surprise)[~read]
    return pd.DataFrame(filled, gappy.index, gappy.columns) * gappy[:half].std() + gappy[:half].mean()


def timed(task: Callable[[], Any]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def trial(truth: pd.DataFrame) -> Figures:
    gappy, half = with_gaps(truth, np.random.default_rng(1)), len(truth) // 2
    day = max(round(pd.Timedelta("1D") / (truth.index[1] - truth.index[0])), 2)
    earlier, later = gappy[:half], gappy[half:]
    live, two_sided, with_rows = (Imputer(**own).fit(earlier) for own in ({"past_only": True}, {}, {"keep_rows": True}))

    def ratio(ours: pd.DataFrame, theirs: pd.DataFrame, true: pd.DataFrame = truth) -> float:
        found = errors(true.loc[ours.index], gappy.loc[ours.index], ours=ours, theirs=theirs)
        return found["ours"] / found["theirs"]

    result = live.impute(later)
    peers = {"last": gappy.ffill()[half:], "autoregression": autoregression(gappy, half, day)[half:]}
    figures = errors(truth[half:], later, past_only=result.filled, **peers, two_sided=two_sided.impute(later).filled)
    (lower, upper), hidden = result.interval(), (later.isna() & truth[half:].notna()).to_numpy()
    figures["coverage"] = ((lower <= truth[half:]) & (truth[half:] <= upper)).to_numpy()[hidden].mean()
    cut = np.flatnonzero(hidden.any(axis=1))[hidden.any(axis=1).sum() // 2] + 1
    figures["changed"] = int((live.transform(later[:cut]) != result.filled[:cut]).to_numpy().sum())
    figures["time"] = timed(lambda: live.transform(later)) / timed(lambda: two_sided.impute(later).filled)
    from_scratch = (lambda own=own: Imputer(past_only=own).fit_transform(gappy) for own in (True, False))
    figures["time_unfitted"] = np.divide(*map(timed, from_scratch))

    days = [
        (start, start + day)
        for start in range(half, len(truth) - day, day)
        if gappy[start:][:day].isna().any(axis=None)
    ]
    by_day = [two_sided.impute(gappy[start:end], history=gappy[:start]).filled for start, end in days[:_DAYS]]
    together = [two_sided.impute(gappy[:end]).filled[start:] for start, end in days[:_DAYS]]
    figures["with_history"] = ratio(pd.concat(by_day), pd.concat(together))
    weeks = [gappy[start:][: 7 * day] for start in range(half, len(truth) - day, 7 * day)][:_WEEKS]
    figures["without_rows"] = ratio(
        *(pd.concat(one.impute(week).filled for week in weeks) for one in (two_sided, with_rows))
    )
    shift = _SHIFT_IN_DEVIATIONS * truth.std()
    fills = two_sided.impute(later + shift).filled, Imputer().fit_transform(later + shift)
    return figures | {"new_level": ratio(*fills, truth + shift)}


def main() -> None:
    parser = folder_parser(__doc__)
    parser.add_argument("--tables", nargs="+", required=True, metavar="TABLE[:COLUMNS]")
    flags = parser.parse_args()
    batches = (pd.DataFrame([{"table": name} | trial(frame_of(flags, name)[:_ROWS])]) for name in flags.tables)
    print(
        records.markdown(
            records.record(flags.results, "live", batches, ["table"]).drop(columns=["command", "versions"])
        )
    )


if __name__ == "__main__":
    study.launch(main)
