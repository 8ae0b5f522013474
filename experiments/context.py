"""What each kind of context is worth to the mixer. The same weights serve throughout, and nothing is calibrated."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd

from experiments.harness import exams, records, study, workers
from experiments.harness.exams import Exam
from experiments.peers import analyst
from procti_jax.context import similar, spectrum
from procti_jax.context.cycles import Cycles
from procti_jax.context.memory import Memory
from procti_jax.context.panel import SideBySide
from procti_jax.inference import mixer_weights, mixing

PARTS = (
    *("whole", "no other stations", "no other columns", "no cycles", "no similar rows", "no spectrum"),
    *("no learned prototypes", "untrained", "linear"),
)


@contextlib.contextmanager
def _switched_off(part: str) -> Iterator[None]:
    """Each guess that is taken away gives way to a simpler one that the mixer has anyway."""
    replacements = {
        "no cycles": [(Cycles, "covered_by", lambda *_: Cycles())],
        "no spectrum": [(spectrum, "krige", lambda signals, *_: signals)],
        "no similar rows": [
            (similar, "by_prototypes", lambda queries, *_: (queries[0], 0.0)),
            (similar, "by_splines", lambda inputs, *_: (0 * inputs[0], 0.0)),
            (similar, "by_ferns", lambda inputs, *_: (0 * inputs[0], 0.0)),
        ],
    }
    with contextlib.ExitStack() as patches:
        for replacement in replacements.get(part, ()):
            patches.enter_context(mock.patch.object(*replacement))
        yield


def _weights(part: str) -> dict[str, np.ndarray]:
    silenced = {"untrained": ("output", "output_bias"), "no learned prototypes": ("query",)}.get(part, ())
    return {name: weight * (name not in silenced) for name, weight in mixer_weights.pretrained().items()}


def measure(flags: study.Flags, name: str, part: str) -> pd.DataFrame:
    exam = Exam.of(flags, name)
    layout = SideBySide(exam.shown, exam.shown.names, Memory({}))
    sheet, fill = layout.sheet, mixing.Mixing(_weights(part), exam.shown.cycles)
    groups = {"no other stations": layout.stations, "no other columns": np.arange(len(sheet.values))}
    group, centre = groups.get(part, 0 * layout.stations), np.zeros_like(sheet.values)
    with _switched_off(part):
        for label in np.unique(group) if part != "linear" else ():
            own = replace(sheet, values=sheet.values[group == label], units=sheet.units.take(group == label))
            centre[group == label] = fill(own, ~own.visible, Memory({})).centre
    filled = layout.lift(analyst.linear(layout.lay(exam.shown.values))) if part == "linear" else layout.own(centre)
    return pd.DataFrame([{"table": name, "stations": len(exam.truth.names), "part": part, **exam.errors(filled)}])


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Each part's error over the whole mixer's: geometric means, and the table that it matters most to."""
    errors = rows.set_index(["part", "table"]).filter(like="mae_").rename(columns=lambda name: name[4:])
    ratios = np.log(errors / errors.loc["whole"])
    means = np.exp(ratios.groupby("part", sort=False).mean())
    return means.assign(**{"at most": np.exp(ratios["all"].groupby("part").max())}).reset_index()


def main() -> None:
    parser = exams.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    flags = parser.parse_args()
    jobs = [(name, part) for name in exams.chosen(flags) for part in flags.parts]
    rows = records.record(flags.results, "context", workers.each(flags, measure, jobs), ["table", "part"])
    print(records.markdown(table(rows)))


if __name__ == "__main__":
    study.launch(main)
