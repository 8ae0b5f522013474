"""Filling a panel so that no fill changes when later rows arrive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from procti_jax.filler.causal import model as causal
from procti_jax.filler.causal.model import CausalModel
from procti_jax.filler.causal.prediction import CausalPrediction
from procti_jax.filler.data.fitted_state import FittedState
from procti_jax.filler.data.panel import CellMask, Panel
from procti_jax.filler.filling import calendar
from procti_jax.filler.filling.calibration import TableCalibration
from procti_jax.filler.filling.distribution import PredictiveDistribution
from procti_jax.filler.filling.kinds.encoding import Encoding
from procti_jax.filler.filling.means import MeanCalibration
from procti_jax.filler.tables.columns.domains import Domain

_DAY_SECONDS = 86_400


def fit(panel: Panel, domains: Sequence[Domain], keep_rows: bool) -> CausalModel:
    """The model of a panel, which holds its last rows only with `keep_rows`."""
    encoding = Encoding.fit(panel, domains, panel.names, FittedState.empty(), past_only=True)
    model = CausalModel.fit(_with_holidays(encoding.panel), FittedState.empty())
    return model if keep_rows else model._replace(state=model.state.without_rows())


def predict(model: CausalModel | None, encoding: Encoding, wanted: CellMask, seed: int) -> PredictiveDistribution:
    """With no `model`, one is fitted on the panel's earlier rows. A gap with nothing before it may then have NaN."""
    inputs, extended = encoding.panel, _with_holidays(encoding.panel)
    cells = np.zeros(extended.values.shape, bool)
    cells[:, : len(encoding.owners)] = wanted[:, encoding.owners] & np.isnan(inputs.values)
    quantiles = model.predict(extended, cells) if model else causal.refitted(extended, cells)
    if np.isnan(quantiles[1, cells]).any():
        quantiles = np.where(np.isnan(quantiles), causal.carried_forward(extended), quantiles)
    # A column that was never negative stays so, until its series shows otherwise.
    is_signed = np.array([bool(model and one.low < 0) or one.kind == "angle" for one in encoding.domains])
    has_been_negative = pd.DataFrame(inputs.values < 0).groupby(inputs.series_of_row).cummax().to_numpy()
    floors = np.where(is_signed[encoding.owners] | has_been_negative, -np.inf, 0)
    prediction, features = CausalPrediction(inputs, quantiles[..., : floors.shape[1]], floors), len(encoding.domains)
    calibrations = TableCalibration.assumed(features), MeanCalibration.assumed(features)
    return PredictiveDistribution(encoding, prediction, *calibrations, seed)


def _with_holidays(panel: Panel) -> Panel:
    """With one more column, which is 1 on a holiday."""
    if not panel.holidays or panel.local_seconds is None:
        return panel
    days = (panel.local_seconds // _DAY_SECONDS).astype(np.int64)
    is_holiday = calendar.recurrences(days, panel.holidays)[calendar.HOLIDAY] != calendar.NO_HOLIDAY
    return replace(panel, values=np.column_stack([panel.values, is_holiday]))
