"""JSON and JSON Lines. The table is the largest one anywhere in the document, and the rest is kept."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import simplejson as json

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.formats.encodings import TextEncoding, read_back
from procti_jax.filler.tables.inputs import unreadable_if_failing
from procti_jax.filler.tables.source import Edits, Lost, Source, mark_name, unique_names

# The keys and indices that lead to a value.
KeyPath = tuple[str | int, ...]
Record = dict[KeyPath, Any]
_DEEPEST, _MOST_LEVELS = 8, 100
_INDEX: KeyPath = ("index",)
_NAME_LISTS = ("columns", "fields", "headers", "header")


class _Place(NamedTuple):
    """Where a table lies in a document, and its shape.

    "rows" is a list of objects or of lists; "columns" is an object of lists of one length; "keyed" is an object of
    objects that have the same keys, by row or, as pandas writes it, by column.
    """

    keys: KeyPath
    shape: str
    length: int
    width: int


def _at(document: Any, keys: KeyPath) -> Any:
    for key in keys:
        document = document[key]
    return document


def _long_lists(node: dict[str, Any]) -> list[str]:
    lengths = {key: len(cells) for key, cells in node.items() if isinstance(cells, list) and cells}
    plain = {key: length for key, length in lengths.items() if not isinstance(node[key][0], dict | list)}
    return [key for key, length in plain.items() if length == max(plain.values())]


def _places(node: Any, keys: KeyPath = ()) -> Iterator[_Place]:
    if not isinstance(node, dict | list) or not node or len(keys) > _DEEPEST:
        return
    parts = list(node.values() if isinstance(node, dict) else node)
    if isinstance(node, list) and {type(part) for part in parts} in ({dict}, {list}):
        yield _Place(keys, "rows", len(node), len(parts[0]))
    elif isinstance(node, dict) and (names := _long_lists(node)):
        yield _Place(keys, "columns", len(node[names[0]]), len(names))
    elif all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        yield _Place(keys, "keyed", max(len(node), len(parts[0])), min(len(node), len(parts[0])))
    for key, part in node.items() if isinstance(node, dict) else enumerate(node):
        inner = part.values() if isinstance(part, dict) else part if isinstance(part, list) else ()
        if len(inner) > len(node) or any(isinstance(entry, dict | list) for entry in inner):
            yield from _places(part, (*keys, key))


def _flat(node: Any, keys: KeyPath = ()) -> Record:
    """An object's cells, with those of the objects within it."""
    row: Record = {}
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        row |= _flat(value, (*keys, key)) if isinstance(value, dict) and value else {(*keys, key): value}
    return row


def _nested(row: Record) -> Any:
    if any(isinstance(keys[0], int) for keys in row):
        return list(_nested({(str(keys[0]), *keys[1:]): value for keys, value in row.items()}).values())
    node: dict[Any, Any] = {}
    for keys, value in row.items():
        inner = node
        for key in keys[:-1]:
            # A record may have had null where others have an object.
            inner[key] = inner.get(key) or {}
            inner = inner[key]
        inner[keys[-1]] = inner.get(keys[-1]) if value is None else value
    return node


def _turned(node: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    inner_keys = dict.fromkeys(key for part in node.values() for key in part)
    return {inner: {outer: part.get(inner) for outer, part in node.items()} for inner in inner_keys}


def _rows(document: Any, place: _Place) -> list[Record]:
    node = _at(document, place.keys)
    if place.shape == "rows":
        return list(map(_flat, node))
    if place.shape == "columns":
        names = _long_lists(node)
        return [{(name,): node[name][row] for name in names} for row in range(len(node[names[0]]))]
    by_row = node if len(node) >= place.length else _turned(node)
    return [{_INDEX: key} | _flat(part) for key, part in by_row.items()]


def _store(document: Any, place: _Place, rows: list[Record]) -> None:
    node = _at(document, place.keys)
    if place.shape == "rows":
        node[:] = map(_nested, rows)
    elif place.shape == "columns":
        node.update({keys[0]: [row.get(keys) for row in rows] for keys in rows[0]})
    else:
        by_row = {str(row[_INDEX]): _nested({k: cell for k, cell in row.items() if k != _INDEX}) for row in rows}
        is_by_row = len(node) >= place.length
        node.clear()
        node.update(by_row if is_by_row else _turned(by_row))


def _beside(document: Any, place: _Place) -> dict[str, list[Any]]:
    """The lists in the object that holds the table, such as its columns' names or pandas' index."""
    owner = _at(document, place.keys[:-1]) if place.keys else None
    return {key: part for key, part in owner.items() if isinstance(part, list)} if isinstance(owner, dict) else {}


def _header(document: Any, place: _Place, width: int) -> list[Any] | None:
    return next(
        (names for names in map(_beside(document, place).get, _NAME_LISTS) if names and len(names) == width), None
    )


@dataclass(kw_only=True)
class JsonSource(Source):
    """For JSON Lines, the document is the list of its lines."""

    document: Any
    table: _Place
    # The keys of each column, within a row.
    keys: list[KeyPath]
    encoding: TextEncoding
    style: dict[str, Any]

    def _edited_rows(self, rows: list[Record], edits: Edits) -> list[Record]:
        edited = [dict(rows[origin]) for origin in edits.origin.tolist()]
        carried = {self.keys[position] for position in edits.carried}
        for row in np.flatnonzero(edits.inserted).tolist():
            edited[row] = {keys: value if keys in carried else None for keys, value in edited[row].items()}
        for position, change in edits.changes.items():
            keys = self.keys[position]
            kinds = {type(row.get(keys)) for row in rows} & {bool, int, float, Decimal}
            has_numbers = kinds and change.values.dtype.kind in "fi"
            for row, value, text in zip(change.rows.tolist(), change.values.tolist(), change.texts, strict=True):
                is_whole = has_numbers and kinds <= {bool, int} and value % 1 == 0
                edited[row][keys] = int(value) if is_whole else value if has_numbers else text
        for position in edits.marked:
            *outer, last = self.keys[position]
            label = (*outer, mark_name(last) if isinstance(last, str) else len(self.keys) + position)
            for cells, mark in zip(edited, edits.marks(position).tolist(), strict=True):
                cells[label] = mark
        return edited

    def write(self, path: Path, edits: Edits) -> None:
        document = copy.deepcopy(self.document)
        rows = _rows(document, self.table)
        edited = self._edited_rows(rows, edits)
        if self.table.shape == "keyed" and any(row[_INDEX] is None for row in edited):
            for record, label in zip(edited, _numbered([row[_INDEX] for row in edited]), strict=True):
                record[_INDEX] = label
        if index := _row_numbers(document, self.table):
            index[:] = _numbered([None if edits.inserted[at] else index[row] for at, row in enumerate(edits.origin)])
        _store(document, self.table, edited)
        if isinstance(self.keys[0][0], int) and (names := _header(document, self.table, len(self.keys))):
            names += [mark_name(self.names[position]) for position in edits.marked]
        parts = document if self.format == "jsonl" else [document]
        self.encoding.write(path, "".join(json.dumps(part, **self.style) + "\n" for part in parts))

        found = _parse(str(path), read_back(path, self.encoding.name))
        written = _rows(found if self.format == "jsonl" else found[0], self.table._replace(length=len(edits.origin)))
        changed = {(row, self.keys[p]) for p, change in edits.changes.items() for row in change.rows.tolist()}
        for row in np.flatnonzero(~edits.inserted).tolist():
            for keys, value in rows[edits.origin[row]].items():
                kept = written[row].get(keys) if row < len(written) else None
                if kept != value and value == value and value is not None and (row, keys) not in changed:
                    raise Lost(f"a cell in record {edits.origin[row] + 1}")


def _exactly(text: str) -> float | Decimal:
    """A number that a double would change stays a decimal."""
    return float(text) if Decimal(repr(float(text))) == Decimal(text) else Decimal(text)


def _numbered(labels: list[Any]) -> list[Any]:
    """An added row takes the number after the row before it or, if that is taken, after all others."""
    taken = {int(label) for label in labels if str(label).isdigit()}
    for row, label in enumerate(labels):
        if label is None:
            after = int(labels[row - 1]) + 1 if str(labels[row - 1]).isdigit() else 0
            labels[row] = max(taken) + 1 if after in taken else after
            taken.add(labels[row])
    return labels


def _row_numbers(document: Any, place: _Place) -> list[int]:
    index = _beside(document, place).get("index", [])
    return index if place.shape == "rows" and len(index) == place.length and {*map(type, index)} == {int} else []


def _depth(node: Any, limit: int) -> int:
    parts = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return 1 + max((_depth(part, limit - 1) for part in parts if limit and isinstance(part, dict | list)), default=0)


def _parse(name: str, text: str) -> list[Any]:
    """The documents in a text, of which JSON Lines has many."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(node := dict(pairs)) < len(pairs):
            raise ProctiError(
                f"An object in {name} has a key twice, and one value would be lost. Rename or remove one."
            )
        return node

    decoder = json.JSONDecoder(object_pairs_hook=without_repeats, parse_float=_exactly, allow_nan=True)
    documents, end, length = [], 0, len(text := text.rstrip())
    with unreadable_if_failing(name, "not valid JSON", "Correct it, and remove any comment or fence around it."):
        while end < length:
            document, end = decoder.raw_decode(text, end)
            documents.append(document)
    return documents


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    return "" if value is None else json.dumps(value, allow_nan=True)


def read_json(name: str, text: str, encoding: TextEncoding) -> JsonSource:
    # Every value but the last is followed by a comma, so this is known before parsing takes the memory.
    limits.check_cells(text.count(","), 1)
    documents = _parse(name, text)
    kind, document = ("json", documents[0]) if len(documents) == 1 else ("jsonl", documents)
    if _depth(document, _MOST_LEVELS) > _MOST_LEVELS:
        raise ProctiError(f"{name} is nested more than {_MOST_LEVELS} levels deep. Save its table alone.")
    places = sorted(_places(document), key=lambda place: (-place.length, -place.width))
    if not places or places[0].length < 2:
        raise ProctiError(
            f"{name} holds no table that can be read. Give a list of records with no null "
            "among them, or an object that has a list or an object for each column, and not "
            "a single number for each time."
        )
    place, rows = places[0], _rows(document, places[0])
    keys = list(dict.fromkeys(key for row in rows for key in row))
    # Where some records have an object, others may have null in its place.
    objects = {key[:length] for key in keys for length in range(1, len(key))}
    if mixed := [key for key in objects if any(row.get(key) is not None for row in rows)]:
        raise ProctiError(f"In {name}, {mixed[0][-1]!r} is an object in only some records. Write null in the others.")
    keys = [key for key in keys if key not in objects]
    numbered = sum(str(key[-1])[:1].isdigit() for key in keys if len(key) > 1)
    if len(keys) > max(len(rows), _DEEPEST) and numbered > len(keys) / 2:
        raise ProctiError(f"In {name}, each series has its own object of times. Give a record for each time.")
    limits.check_cells(len(rows), len(keys))
    labels = [".".join(map(str, key)) if isinstance(key[0], str) else "" for key in keys]
    if keys and isinstance(keys[0][0], int):
        given = _header(document, place, len(keys)) or labels
        labels = [str(one.get("name", one.get("id", "")) if isinstance(one, dict) else one) for one in given]
    columns = [pd.Series([_text(row.get(key)) for row in rows], dtype="string[pyarrow]") for key in keys]
    where = ".".join(map(str, place.keys))
    others = [one for one in places[1:] if one.keys[: len(place.keys)] != place.keys and 2 * one.length > place.length]
    others = [one for one in others if one.keys != place.keys[:-1]]
    if siblings := [one for one in others if place.keys[-1:] == one.keys[-1:] and len(one.keys) == len(place.keys) > 1]:
        raise ProctiError(
            f"{name} holds {len(siblings) + 1} series, each in a list of its own, such as {where!r}. Put them in one "
            "list of records, with a field that names the series."
        )
    notice = f"Reading {where!r}, the longest of {len(others) + 1} tables. The others stay as they are."
    indent = re.match(r"\s*[\[{]\r?\n([ \t]*)", text) if kind == "json" else None
    style = {"indent": indent and indent[1], "ensure_ascii": text.isascii(), "allow_nan": True}
    # Another list as long as the table would no longer match it.
    as_long = sum(len(part) == len(rows) for part in _beside(document, place).values())
    description, grows = "JSON Lines" if kind == "jsonl" else "JSON", as_long < 2 + bool(_row_numbers(document, place))
    table = Source(unique_names(labels), columns, np.arange(len(rows)) + 1, description, [notice] * bool(others))
    own = {"document": document, "table": place, "keys": keys, "encoding": encoding, "style": style}
    return JsonSource.of(table, format=kind, grows=grows, **own)
