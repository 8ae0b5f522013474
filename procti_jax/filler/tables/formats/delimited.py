"""Separated text. Every line is kept as it came, and only the cells that change are written anew."""

import bisect
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.columns.numbers import MISSING_WORDS
from procti_jax.filler.tables.formats import header
from procti_jax.filler.tables.formats.dialects import (
    QUOTED,
    SEPARATORS,
    Dialect,
    detect,
    first_possible_header,
    long_preamble,
    split_records,
)
from procti_jax.filler.tables.formats.encodings import TextEncoding, read_back
from procti_jax.filler.tables.formats.lines import GivenLines
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import Edits, Lost, Source
from procti_jax.runtime.process import collector_paused


@dataclass(kw_only=True)
class TextSource(Source):
    """A file of separated text, with all its lines."""

    encoding: TextEncoding
    dialect: Dialect
    # Every record of the file, with its line end, and the indices of those that are data.
    records: list[str]
    body: list[int]

    @property
    def _joint(self) -> str:
        return self.separator or " "

    def _spans(self, record: str) -> list[tuple[int, int]]:
        if not isinstance(self.dialect, str):
            return [match.span() for match in self.dialect.finditer(record)]
        separator = re.escape(self.dialect)
        cells = re.finditer(rf" *((?:{QUOTED})?[^{separator}]*){separator}", record + self.dialect)
        return [match.span(1) for match in cells]

    def _padded(self, record: str, count: int) -> tuple[str, list[tuple[int, int]]]:
        """With at least so many cells; and where each of them lies."""
        if (short := count - len(spans := self._spans(record))) <= 0:
            return record, spans
        return (record := record + self._joint * short), self._spans(record)

    def _edited(self, record: str, cells: dict[int, str], quoted: set[int]) -> str:
        joint, count = self._joint, max(cells, default=0) + 1
        if self.separator and not quoted and '"' not in record and f"{joint} " not in joint + record:
            parts = record.split(joint)
            parts += [""] * (count - len(parts))
            for index, text in cells.items():
                parts[index] = f'"{text}"' if joint in text else text
            return joint.join(parts)
        record, spans = self._padded(record, count)
        for index in sorted(cells, reverse=True):
            text, (start, end) = cells[index], spans[index]
            needs_quotes = (self.separator and joint in text) or (text and index in quoted)
            record = record[:start] + (f'"{text}"' if needs_quotes else text) + record[end:]
        return record

    def _without_remark(self, record: str) -> str:
        """Text past the last column belongs to its own row alone."""
        spans = self._spans(record)
        end = spans[len(self.names) - 1][1] if len(spans) > len(self.names) else len(record)
        return record[:end] if re.search(r"\w", record[end:]) else record

    def _habits(self) -> tuple[set[int], str]:
        """The columns whose values are in quotes, and how the file spells a missing cell."""
        quoted: dict[int, bool] = {}
        blanks: collections.Counter[str] = collections.Counter()
        for index in self.body[:: max(1, len(self.body) * len(self.names) // 20_000)]:
            record = self.records[index].rstrip("\r\n")
            for column, (start, end) in enumerate(self._spans(record)):
                text = record[start:end].strip('" ')
                if text.casefold() in MISSING_WORDS:
                    blanks[text] += 1
                else:
                    quoted[column] = quoted.get(column, True) and record[start] == '"'
        blank = blanks.most_common(1)[0][0] if blanks else ""
        return {column for column in quoted if quoted[column]}, blank or ("" if isinstance(self.dialect, str) else "NA")

    def _with_cells(self, record: str, cells: dict[int, str]) -> str:
        """With each of `cells` added after the column of its number."""
        line, spans = self._padded(bare := record.rstrip("\r\n"), len(self.names))
        for position in sorted(cells, reverse=True):
            text, end = cells[position], spans[position][1]
            text = '"{}"'.format(text.replace('"', '""')) if {*text} & {*'"\r\n', self._joint} else text
            line = line[:end] + self._joint + text + line[end:]
        return line + record[len(bare) :]

    def _widened(self, edits: Edits, blank: str) -> dict[int, str]:
        """The header, and the other records from there on that have a cell for each column but are not data."""
        others = sorted(set(range(len(self.records))) - set(self.body))
        rows = (cells for _, cells in split_records([self.records[index] for index in others], self.dialect))
        widened: dict[int, str] = {}
        for index, cells in zip(others, rows, strict=True):
            is_below_header = widened or index > self.body[0] or index + 1 >= (self.header_lines or [np.inf])[0]
            if labels := header.names_of_marks(self, cells, index + 1, edits.marked):
                widened[index] = self._with_cells(self.records[index], labels)
            elif len(cells) == len(self.names) > 1 and is_below_header:
                widened[index] = self._with_cells(self.records[index], dict.fromkeys(edits.marked, blank))
        return widened

    def write(self, path: Path, edits: Edits) -> None:
        quoted, blank = self._habits()
        changed: collections.defaultdict[int, dict[int, str]] = collections.defaultdict(dict)
        for row in np.flatnonzero(edits.inserted).tolist():
            changed[row] = {column: blank for column in range(len(self.names)) if column not in edits.carried}
        for column, change in edits.changes.items():
            for row, text in zip(change.rows.tolist(), change.texts, strict=True):
                changed[row][column] = text

        line_end = next(iter(re.findall(r"(?:\r\n|\r|\n)$", self.records[0])), "\n")
        widened = self._widened(edits, "" if isinstance(self.dialect, str) else blank) if edits.marked else {}
        records = [widened.get(index, record) for index, record in enumerate(self.records)]
        marks = {position: edits.marks(position).astype(str).tolist() for position in edits.marked}
        output, inserted = records[: self.body[0]], set()
        following = dict(itertools.pairwise([*self.body, self.body[-1] + 1]))
        for row, origin in enumerate(edits.origin.tolist()):
            index = self.body[origin]
            record = self.records[index].rstrip("\r\n")
            ending = self.records[index][len(record) :] or line_end
            if edits.inserted[row]:
                record = self._without_remark(record)
            output.append((self._edited(record, changed[row], quoted) if row in changed else record) + ending)
            if marks:
                output[-1] = self._with_cells(output[-1], {position: own[row] for position, own in marks.items()})
            if edits.inserted[row]:
                inserted.add(len(output) - 1)
            else:
                output += records[index + 1 : following[index]]
        output += records[self.body[-1] + 1 :]
        text = "".join(output)
        self.encoding.write(path, text if self.records[-1].endswith(("\r", "\n")) else text.removesuffix(line_end))
        del text, output
        filled = {self.body[edits.origin[row]]: cells for row, cells in changed.items() if not edits.inserted[row]}
        self._check(path, inserted, filled, dict.fromkeys([*widened, *self.body] if marks else [], edits.marked))

    def _cells_of(self, lines: Iterable[str]) -> list[str]:
        """Of the first record, for which no more lines are read than it has."""
        return next(split_records(lines, self.dialect), (0, []))[1]

    def _check(
        self, path: Path, inserted: set[int], changed: dict[int, dict[int, str]], marked: dict[int, tuple[int, ...]]
    ) -> None:
        lines = iter(io.StringIO(read_back(path, self.encoding.name), newline=""))
        originals = iter(enumerate(self.records))
        for number in range(len(self.records) + len(inserted)):
            first_line = next(lines, "")
            if number in inserted:
                self._cells_of(itertools.chain([first_line], lines))
                continue
            index, record = next(originals)
            if first_line == record and index not in marked:
                continue
            found, cells = self._cells_of(itertools.chain([first_line], lines)), self._cells_of([record])
            for position in marked.get(index, ()):
                del found[position + 1]
            if found != cells:
                found += [""] * (len(cells) - len(found))
                for position in changed.get(index, {}).keys() & range(len(cells)):
                    found[position] = cells[position]
                if found[: len(cells)] != cells:
                    raise Lost(f"a cell in record {index + 1}")


@collector_paused()
def read_delimited(text: str, encoding: TextEncoding, options: ReadOptions) -> TextSource:
    # DOS tools end a file with Ctrl-Z.
    lines = io.StringIO(text.removesuffix("\x1a"), newline="").readlines()
    given = GivenLines.of(options.header, options.rows, len(lines))
    skipped = (given.header[-1] if given.header else given.first_row) - 1 if any(given) else long_preamble(lines)
    held = lines[given.first_row - 1 : given.rows.stop - 1 if given.rows else None]
    dialect = detect([lines[skipped]] * bool(given.header) + held if any(given) else lines[skipped:])
    if not isinstance(dialect, str):
        # Blanks split a comment into words and numbers, which must not pass for rows.
        skipped = max(skipped, first_possible_header(lines))
    ends, rows = [0], []
    try:
        for end, cells in split_records(lines, dialect):
            ends.append(end)
            rows.append(cells)
            if len(rows) == header.SAMPLE_ROWS:
                limits.check_lines(len(lines), len(cells))
    except csv.Error as error:
        raise _open_quote(ends[-1] + 1) from error
    is_a_line_each = len(rows) == len(lines)
    records = lines if is_a_line_each else ["".join(lines[start:end]) for start, end in itertools.pairwise(ends)]
    if len(ends) > 1 and ends[-1] - ends[-2] > 1 and records[-1].count('"') % 2:
        raise _open_quote(ends[-2] + 1)
    numbers = [end + 1 for end in ends]
    table, body = header.find_table(rows, numbers, given, bisect.bisect_left(ends, skipped))
    names, data = table.names, [rows[index] for index in body]
    widths = np.minimum(np.fromiter(map(len, data), int), len(names))
    # Notes beside the table make only a few rows longer.
    width = collections.Counter(widths.tolist()).most_common(1)[0][0]
    notes = (cell for row in np.flatnonzero(widths > width) for cell in data[row][width : len(names)])
    notes_only = all(header.kind_of(cell) != "number" for cell in notes)
    width = width if notes_only and isinstance(dialect, str) else len(names)
    if len(names) > 1 and (short := [body[row] for row in np.flatnonzero(widths < width)]):
        problem = f"Row {numbers[short[0]]} has {len(rows[short[0]])} of the {len(names)} cells"
        if not isinstance(dialect, str):
            raise ProctiError(f"{problem}, and blanks do not show which are missing. Write NA in the empty cells.")
        table.notices += [
            f"{problem} ({len(short)} such rows); the rest count as missing. Check that the file is whole."
        ]
    table.format, table.separator = "text", dialect if isinstance(dialect, str) else None
    table.description = f"{SEPARATORS.get(table.separator or '', 'blank')}-separated text, {encoding.name}"
    return TextSource.of(table, encoding=encoding, dialect=dialect, records=records, body=body)


def _open_quote(line: int) -> ProctiError:
    return ProctiError(f"A quote opened in row {line} is never closed. Close it or remove it.")
