"""What each kind of context is worth to the mixer. The same weights serve throughout, and nothing is calibrated."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd

from experiments.harness import masked_tables, records, study, workers
from experiments.harness.masked_tables import MaskedTable
from experiments.peers import analyst
from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import Layout
from procti_jax.filler.methods.mixer import passes
from procti_jax.filler.methods.mixer import weights as mixer_weights
from procti_jax.filler.methods.mixer.estimators import nonlinear, seasonal, spectrum
from procti_jax.filler.methods.mixer.estimators.ridge import RidgeEstimate

PARTS = (
    *("whole", "no other stations", "no other columns", "no cycles", "no similar rows", "no spectrum"),
    *("no learned prototypes", "untrained", "linear"),
)


@contextlib.contextmanager
def _switched_off(part: str) -> Iterator[None]:
    """Each estimator that is taken away gives way to a simpler one that the mixer has anyway."""
    replacements = {
        "no cycles": [(seasonal, "usable_cycles", lambda *_: Cycles())],
        "no spectrum": [(spectrum, "krige", lambda signals, *_: signals)],
        "no similar rows": [
            (nonlinear, "nearest_neighbours", lambda inputs, *_: RidgeEstimate(inputs[0])),
            (nonlinear, "splines", lambda inputs, *_: RidgeEstimate(0 * inputs[0])),
            (nonlinear, "boosted_ferns", lambda inputs, *_: RidgeEstimate(0 * inputs[0])),
        ],
    }
    with contextlib.ExitStack() as patches:
        for replacement in replacements.get(part, ()):
            patches.enter_context(mock.patch.object(*replacement))
        yield


def _weights(part: str) -> dict[str, np.ndarray]:
    zeroed = {"untrained": ("output", "output_bias"), "no learned prototypes": ("query",)}.get(part, ())
    return {name: weight * (name not in zeroed) for name, weight in mixer_weights.pretrained().items()}


def measure(flags: study.Flags, name: str, part: str) -> pd.DataFrame:
    masked = MaskedTable.of(flags, name)
    layout = Layout.wide(masked.shown, masked.shown.names, FittedState.empty())
    matrix, mixer = layout.matrix, passes.Mixer(_weights(part), masked.shown.cycles)
    groups = {"no other stations": layout.stations, "no other columns": np.arange(len(matrix.values))}
    group, centre = groups.get(part, 0 * layout.stations), np.zeros_like(matrix.values)
    with _switched_off(part):
        for label in np.unique(group) if part != "linear" else ():
            own = replace(matrix, values=matrix.values[group == label], scaler=matrix.scaler.take(group == label))
            centre[group == label] = mixer.fill(own, ~own.visible, FittedState.empty()).centre
    filled = (
        layout.to_panel(analyst.linear(layout.to_matrix(masked.shown.values)))
        if part == "linear"
        else layout.unscale(centre)
    )
    return pd.DataFrame([{"table": name, "stations": len(masked.truth.names), "part": part, **masked.errors(filled)}])


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Each part's error over the whole mixer's: geometric means, and the table that it matters most to."""
    errors = rows.set_index(["part", "table"]).filter(like="mae_").rename(columns=lambda name: name[4:])
    ratios = np.log(errors / errors.loc["whole"])
    means = np.exp(ratios.groupby("part", sort=False).mean())
    return means.assign(**{"at most": np.exp(ratios["all"].groupby("part").max())}).reset_index()


def main() -> None:
    parser = masked_tables.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    flags = parser.parse_args()
    jobs = [(name, part) for name in masked_tables.chosen(flags) for part in flags.parts]
    rows = records.record(flags.results, "context", workers.each(flags, measure, jobs), ["table", "part"])
    print(records.markdown(table(rows)))


if __name__ == "__main__":
    study.launch(main)
