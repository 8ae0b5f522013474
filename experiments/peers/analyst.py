"""What a careful analyst would write: each takes a wide table, as [column, row], and its cycles, and fills it."""

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor

from procti_jax.data.gaps import gap_ends
from procti_jax.filler.core import outages
from procti_jax.filler.core.cycles import Cycles

_RELATIVES = 12


def linear(values: np.ndarray, cycles: Cycles = Cycles()) -> np.ndarray:  # noqa: B008
    return np.nan_to_num(pd.DataFrame(values.T).interpolate(limit_direction="both").to_numpy().T)


def _calendar(rows: int, cycles: Cycles) -> np.ndarray:
    return np.array([np.arange(rows) % (length or rows) for length in (*cycles, 0)])


def _covariates(values: np.ndarray) -> np.ndarray:
    closeness = pd.DataFrame(values.T).diff(3).corr().abs().fillna(0).to_numpy() - 2 * np.eye(len(values))
    return np.argsort(-closeness, axis=1)[:, : min(_RELATIVES, len(values) - 1)]


def missforest(values: np.ndarray, cycles: Cycles) -> np.ndarray:
    """Two sweeps of 20 extremely randomised trees for each column, on its covariates and the calendar."""
    filled, calendar, covariates = linear(values), _calendar(values.shape[1], cycles), _covariates(values)
    for column in [*range(len(values))] * 2:
        if (gaps := np.isnan(values[column])).any():
            inputs = np.concatenate([filled[covariates[column]], calendar]).T
            trees = ExtraTreesRegressor(20, min_samples_leaf=3, max_features=0.6, random_state=0)
            filled[column, gaps] = trees.fit(inputs[~gaps], values[column, ~gaps]).predict(inputs[gaps])
    return filled


def _tree_inputs(own: np.ndarray, others: np.ndarray, cycles: Cycles) -> np.ndarray:
    """The line across each gap, its ends, the calendar, and how covariates and nearby cycles leave their lines."""
    rows, line = np.arange(len(own)), linear(own[None])[0]
    before, after = (ends[:, 0] for ends in gap_ends(~np.isnan(own)[:, None]))
    before, after = np.where(before < 0, after, before), np.where(after == len(own), before, after)
    before, after = before.clip(0, len(own) - 1), after.clip(0, len(own) - 1)
    share, series = (rows - before) / np.maximum(after - before, 1), pd.Series(own)
    seasons = [
        pd.concat([series.shift(turn * round(length)) for turn in range(-8, 9) if turn], axis=1).mean(axis=1)
        for length in cycles[:2]
        if 0 < 2 * length < len(own)
    ]
    seasons = linear(np.array(seasons).reshape(-1, len(own)))
    helpers = np.concatenate([linear(others), seasons])
    departures = helpers - (1 - share) * helpers[:, before] - share * helpers[:, after]
    edges = [line, line[before], line[after], rows - before, after - rows]
    return np.concatenate([edges, _calendar(len(own), cycles)[:3], others, seasons - line, departures]).T


def boosting(values: np.ndarray, cycles: Cycles) -> np.ndarray:
    """For each column, 200 rounds on what the line misses, learned from known cells that are hidden again."""
    filled, generator, rows = linear(values), np.random.default_rng(0), values.shape[1]
    for own, result, covariates in zip(values, filled, _covariates(values), strict=True):
        inputs, truths = [], []
        for _ in range(4):
            hidden = (outages.typical(generator, np.zeros(1, int), rows, outages.SHARES)[0] >= 0) & ~np.isnan(own)
            inputs.append(_tree_inputs(np.where(hidden, np.nan, own), values[covariates], cycles)[hidden])
            truths.append(own[hidden])
        taught, gaps = np.concatenate(inputs), np.isnan(own)
        if len(taught) and gaps.any():
            usable = ~np.isnan(taught).all(axis=0)
            trees = HistGradientBoostingRegressor(loss="absolute_error", max_iter=200, max_bins=63, random_state=0)
            trees.set_params(early_stopping=False).fit(taught[:, usable], np.concatenate(truths) - taught[:, 0])
            result[gaps] += trees.predict(_tree_inputs(own, values[covariates], cycles)[gaps][:, usable])
    return filled
