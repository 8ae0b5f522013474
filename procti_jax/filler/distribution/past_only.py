"""Filling a panel so that no fill changes when later rows arrive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.panel import CellMask, Cells, Panel
from procti_jax.filler.distribution.calibrated import PredictiveDistribution
from procti_jax.filler.methods.causal import model as causal
from procti_jax.filler.methods.causal.model import CausalModel, CausalPrediction
from procti_jax.filler.prepare import calendar, levels, special_days
from procti_jax.filler.prepare.kinds.encoding import Encoding
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.validate.calibration import TableCalibration
from procti_jax.filler.validate.means import MeanCalibration

_DAY_SECONDS = 86_400


def fit(panel: Panel, domains: Sequence[Domain], state: FittedState, keep_rows: bool) -> CausalModel:
    """The model of a panel, with its last rows if `keep_rows`. `state` is the two-sided method's."""
    encoding = Encoding.fit(panel, domains, panel.names, state.copy(), past_only=True)
    inputs = encoding.panel
    if effects := _special_days(encoding, panel.names, state):
        inputs = replace(inputs, values=inputs.values - effects.shift[:, encoding.owners] * encoding.is_plain)
    model = CausalModel.fit(_with_holidays(inputs), FittedState.empty())
    return model if keep_rows else model._replace(state=model.state.without_rows())


def predict(
    model: CausalModel | None, encoding: Encoding, state: FittedState, wanted: CellMask, seed: int, shift: Cells
) -> PredictiveDistribution:
    """The `model` sees the values less `shift`. Without one, the last reading is carried forward, if there is any."""
    # A bound holds until the series shows otherwise.
    is_free = levels.passed(encoding.source, encoding.domains, levels.twins(encoding.source, state))
    ends = np.array([(one.low, np.inf if one.kind == "counter" else one.high) for one in encoding.domains]).T[:, None]
    bounds = (np.where(is_free, [[[-np.inf]], [[np.inf]]], ends) - shift)[..., encoding.owners]

    def method(inputs: Panel) -> CausalPrediction:
        extended, count = _with_holidays(inputs), len(encoding.owners)
        cells = np.zeros(extended.values.shape, bool)
        cells[:, :count] = wanted[:, encoding.owners] & np.isnan(inputs.values)
        quantiles = model.predict(extended, cells) if model else np.full((3, *cells.shape), np.nan)
        if np.isnan(quantiles[1, cells]).any():
            quantiles = np.where(np.isnan(quantiles), causal.carried_forward(extended), quantiles)
        return CausalPrediction(inputs, quantiles[..., :count], bounds)

    effects, features = _special_days(encoding, model.stations, state) if model else None, len(encoding.domains)
    prediction = special_days.predict(method, encoding, special_days.shifted(effects, shift))
    calibrations = TableCalibration.assumed(features), MeanCalibration.assumed(features)
    return PredictiveDistribution(encoding, prediction, *calibrations, seed)


def _special_days(encoding: Encoding, stations: tuple[str, ...], state: FittedState) -> special_days.Effects | None:
    """At the fitted table's level, since the weeks around a day include later ones."""
    blank = encoding.source.without(np.ones(encoding.source.values.shape, bool))
    effects = special_days.effects_of(blank, stations, state, fitting=False)
    return effects and special_days.Effects(*(part.astype(np.float32) for part in effects))


def _with_holidays(panel: Panel) -> Panel:
    """With one more column, which is 1 on a holiday."""
    if not panel.holidays or panel.local_seconds is None:
        return panel
    days = (panel.local_seconds // _DAY_SECONDS).astype(np.int64)
    return replace(panel, values=np.column_stack([panel.values, calendar.is_holiday(days, panel.holidays)]))
