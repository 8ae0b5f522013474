"""A fitted method with all that stands around it: the encoding of its columns, and its calibration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from procti_jax.data.scaling import Scaler
from procti_jax.errors import ProctiError
from procti_jax.filler.core import outages, threads
from procti_jax.filler.core.fitted_state import TAIL, FittedState
from procti_jax.filler.core.layouts import LayoutChoice
from procti_jax.filler.core.panel import CellMask, Cells, Panel
from procti_jax.filler.distribution import past_only
from procti_jax.filler.distribution.calibrated import PredictiveDistribution
from procti_jax.filler.methods.causal.model import CausalModel
from procti_jax.filler.methods.interface import Method, Purpose, method_class
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.prepare import levels, special_days
from procti_jax.filler.prepare.companions import Companions
from procti_jax.filler.prepare.kinds.encoding import Encoding
from procti_jax.filler.tables.columns.domains import Domain
from procti_jax.filler.tables.columns.kinds import HELD_KINDS
from procti_jax.filler.validate.accuracy import Accuracy, OwnGaps
from procti_jax.filler.validate.calibration import TableCalibration
from procti_jax.filler.validate.means import MeanCalibration
from procti_jax.filler.validate.validation import HeldOutCells, Validation
from procti_jax.inference.checkpoints import Checkpoint

_FEWEST_ROWS = 8
# A smaller panel is validated and filled at the same time. For a larger one that would take too much memory.
_MOST_CELLS_TO_OVERLAP = 2_000_000
# With shorter columns, the two threads lose more by waiting for Python's lock than they gain.
_FEWEST_ROWS_TO_OVERLAP = 2000


@dataclass(frozen=True)
class PanelModel:
    """Everything that is needed to fill a panel."""

    method: Method
    state: FittedState
    calibration: TableCalibration
    means: MeanCalibration
    # Gives the model that fills from the past only, which is fitted when it is first needed. Some models have none.
    causal: Callable[[], CausalModel | None] = lambda: None

    @threads.one_thread_for_products
    def predict(
        self,
        panel: Panel,
        domains: Sequence[Domain],
        options: FitOptions,
        shift: Cells | None = None,
        *,
        relearn: bool = False,
    ) -> PredictiveDistribution:
        """The method sees the values less `shift`. Nothing that it learns is kept, so no fill changes the next."""
        state, stations = self.state.copy(), self.method.layout.stations
        effects = special_days.effects_of(panel, stations, state, fitting=False)
        if shift is not None and shift.any():
            # The last fitted rows are not at the shifted level.
            state.arrays.pop(TAIL, None)
            effects = special_days.shifted(effects, shift)
        encoding = Encoding.fit(panel, domains, stations, state)
        predict = partial(self.method.predict, state=state, options=options, purpose=Purpose(relearn=relearn))
        prediction = special_days.predict(predict, encoding, effects)
        return PredictiveDistribution(encoding, prediction, self.calibration, self.means, options.seed)

    @classmethod
    @threads.one_thread_for_products
    def fit(
        cls,
        panel: Panel,
        names: tuple[str, ...],
        domains: Sequence[Domain],
        options: FitOptions,
        purpose: Purpose,
        wanted: CellMask | bool = True,
        past: Panel | None = None,
    ) -> tuple["PanelModel", Accuracy, PredictiveDistribution]:
        """The model, its accuracy, and its prediction for this panel, every feature of which must have some value.

        `names` are those of the features to fill. The accuracy is stated for gaps like the `wanted` ones. `past` is the
        panel with its helpers as they were known at the time.
        """
        if len(panel.values) < _FEWEST_ROWS or panel.lengths.max() < 2:
            raise ProctiError(
                f"There is too little to learn from: {len(panel.values)} sample(s) in {len(panel.lengths)} series. "
                f"Give at least {_FEWEST_ROWS} rows, or fill with a model saved from a longer table."
            )
        state = FittedState.empty()
        chosen = method_class(options.method, thorough=options.thorough)
        method, scorer = chosen.fit(Validation(panel, domains, options.seed), options, state)
        rows = panel.span if method.layout.wide else len(panel.values)
        overlap = (
            threads.FEWEST_CELLS <= panel.values.size <= _MOST_CELLS_TO_OVERLAP and rows >= _FEWEST_ROWS_TO_OVERLAP
        )
        wait_for_scores = threads.in_background(scorer, threaded=overlap)
        encoding = Encoding.fit(panel, domains, method.layout.stations, state)
        effects = special_days.effects_of(panel, method.layout.stations, state, fitting=True)
        predict = partial(method.predict, state=state, options=options, purpose=purpose)
        prediction = special_days.predict(predict, encoding, effects)
        held_out = wait_for_scores()
        held_out = held_out.take(np.array([domain.kind not in HELD_KINDS for domain in domains])[held_out.feature])
        _round_as_written(held_out, domains)
        calibration = TableCalibration.fit(held_out, len(domains), allow_linear=method.falls_back_to_linear)
        constant = np.nanmin(panel.values, axis=0) == np.nanmax(panel.values, axis=0)
        checked = max(outages.longest_typical(rows), outages.LONGEST_SHORT_GAP)
        calibration = calibration._replace(linear=calibration.linear | constant[:, None], checked=checked)
        means = MeanCalibration.fit(held_out, calibration, panel.values, np.array([one.least for one in domains]))
        if purpose.for_later:
            levels.record(panel, state)
            levels.twins(panel, state, fitting=True)
            if method.layout.wide:
                Companions.record(panel, domains, state)
        kept = state if options.keep_rows else state.without_rows()
        causal = cache(partial(past_only.fit, past or panel, domains, kept, options.keep_rows))
        model = cls(method, kept, calibration, means, causal)
        distribution = PredictiveDistribution(encoding, prediction, calibration, means, options.seed)
        scaler = Scaler.fit(panel.series)
        own_gaps = _own_gaps(panel, distribution, wanted)
        accuracy = Accuracy.of(held_out, names, domains, scaler, own_gaps, allow_linear=method.falls_back_to_linear)
        accuracy.columns["method"] = np.where(model.calibration.wholly_linear[: len(names)], "linear", "procti")
        return model, accuracy, distribution

    def save(self) -> Checkpoint:
        arrays, notes = self.method.save()
        arrays |= {"memory": self.state.as_tree()}
        arrays |= {"corrections": self.calibration._asdict(), "means": self.means._asdict()}
        if causal := self.causal():
            arrays, notes = arrays | {"causal": causal.state.as_tree()}, notes | {"causal": causal.stations}
        return Checkpoint(arrays, notes | {"method": self.method.name, "arrangement": self.method.layout})

    @classmethod
    def load(cls, checkpoint: Checkpoint) -> "PanelModel":
        arrays, notes = checkpoint
        stations, wide = notes["arrangement"]
        method = method_class(notes["method"], thorough="variables" in arrays)
        # An empty state is not stored.
        state, causal = FittedState.of_tree(arrays.get("memory", {})), None
        if "causal" in arrays:
            causal = CausalModel(tuple(notes["causal"]), FittedState.of_tree(arrays["causal"]))
        means = MeanCalibration.assumed(len(arrays["means"]["excess"]))._replace(**arrays["means"])
        calibrations = TableCalibration(**arrays["corrections"]), means
        return cls(method.load(checkpoint, LayoutChoice(tuple(stations), wide)), state, *calibrations, lambda: causal)


def _round_as_written(held_out: HeldOutCells, domains: Sequence[Domain]) -> None:
    for feature in np.unique(held_out.feature):
        own = held_out.feature == feature
        written = domains[feature].nearest(held_out.fills[own])
        held_out.fills[own] = domains[feature].beside(written, held_out.truth[own, None])


def _own_gaps(panel: Panel, distribution: PredictiveDistribution, wanted: CellMask | bool) -> OwnGaps:
    """Without the variables that a station never measured, since no hidden cells are like those."""
    cells = (np.isnan(panel.values) & ~panel.never_measured()[panel.series_of_row])[:, : panel.targets] & wanted
    shapes = distribution.gap_shapes()
    return OwnGaps(np.nonzero(cells)[1], shapes.kind[cells], shapes.length[cells], shapes.start[cells])
