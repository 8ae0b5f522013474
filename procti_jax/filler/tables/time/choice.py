"""Choosing among competing readings of the same dates, or asking."""

import itertools

import numpy as np

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.options import FittedSchema, ReadOptions
from procti_jax.filler.tables.source import Source, as_text
from procti_jax.filler.tables.time.evenness import Evenness
from procti_jax.filler.tables.time.grid import Spacing
from procti_jax.filler.tables.time.steps import Step
from procti_jax.filler.tables.time.timelines import Timeline

_YEAR_SECONDS = 3e7


def with_blanks_placed(timeline: Timeline) -> Timeline:
    """Rows with a blank time stand for the steps between their neighbours, if they are just as many."""
    known = np.flatnonzero(~np.isnat(timeline.wall))
    if len(known) in (0, len(timeline.wall)) or not (step := Evenness.of(timeline.wall).step):
        return timeline
    wall = timeline.wall.copy()
    for before, after in itertools.compress(itertools.pairwise(known), np.diff(known) > 1):
        if abs((wall[after] - wall[before]).astype(np.int64)) == step * (after - before):
            rows = after - before
            wall[before:after] = wall[before] + (wall[after] - wall[before]) / rows * np.arange(rows)
    return timeline._replace(wall=wall)


def require_times(source: Source, timeline: Timeline) -> list[str]:
    """A row with no time passes through, with a notice. A time that cannot be read is a mistake."""
    if not len(rows := np.flatnonzero(np.isnat(timeline.wall))):
        return []
    texts = as_text(source.columns[timeline.positions[0]].iloc[rows])
    garbled = rows[texts.str.match(r"\d[-\d/.: T]*\d").to_numpy(bool)]
    if len(garbled) or len(rows) == len(timeline.wall):
        row = [*garbled, *rows][0]
        text = " ".join(str(source.columns[position].iloc[row]) for position in timeline.positions)
        raise ProctiError(
            f"The time in {source.place(row)} ({text[:80]!r}) is unlike the others ({len(garbled) or len(rows)} such "
            "rows). Correct it, or describe the times with --time and --time-format."
        )
    return [f"{len(rows):,} rows have no time (the first is {source.place(rows[0])}), and pass through as they are."]


def likeliest(
    source: Source,
    readings: list[Timeline],
    series: np.ndarray,
    apart: np.ndarray,
    options: ReadOptions,
    fitted: FittedSchema,
) -> tuple[Timeline, Spacing, list[str]]:
    """Only a regular grid against a ragged one settles the order of day, month and year.

    `apart` numbers the rows' series and variables together.
    """
    readings = [reading for reading in readings if reading.format == fitted.time_format] or readings
    if readings[0].offsets.unknown and not options.tz:
        raise ProctiError(
            f"The times end in {' and '.join(readings[0].offsets.unknown[:3])}, whose offsets are not known and do not "
            "show in the spacing. Name the zone with --tz, such as --tz America/Santiago."
        )
    step = Step(*fitted.step) if fitted.step else None
    pairs = [(reading, Spacing(reading, series, apart, options.freq, options.tz, step)) for reading in readings]
    absent = [spacing.absent_rows if spacing.step else np.inf for _, spacing in pairs]
    contenders = list(itertools.compress(pairs, np.less_equal(absent, max(len(series), 4 * min(absent)))))
    # Few write a two-digit year first, but still fewer a run of years on the same day.
    usual = [pair for pair in contenders if not pair[0].format.startswith("%y")]
    if usual and not all(spacing.step and spacing.step.seconds > _YEAR_SECONDS for _, spacing in usual):
        contenders = usual
    (best, spacing), position = contenders[0], contenders[0][0].positions[0]
    if len(contenders) > 1:
        row = int(np.argmin(np.isnat(best.wall)))
        choices = [f"--time-format '{one.format}' ({str(one.wall[row])[:10]})" for one, _ in contenders]
        raise ProctiError(
            f"The dates in {source.names[position]!r}, such as {source.columns[position].iloc[row]!r} in "
            f"{source.place(row)}, can be read in more than one order. Settle it with {' or '.join(choices)}."
        )
    settled = [reading for reading in readings if reading is not best and not reading.format.startswith("%y")]
    notice = f"Dates are read as {best.format}, which alone spaces them evenly; --time-format sets this."
    return best, spacing, [notice] * bool(settled)
