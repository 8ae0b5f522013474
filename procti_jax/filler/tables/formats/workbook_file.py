"""An xlsx file as the XML parts that it is made of. A part that is not edited is written back byte for byte."""

import io
import posixpath
import warnings
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl
from lxml import etree

from procti_jax.data import limits
from procti_jax.filler.tables.formats.sheets import SheetRows
from procti_jax.filler.tables.inputs import Input, unreadable_if_failing
from procti_jax.filler.tables.source import NO_DATE

Element = Any
CONTENT_TYPES = "[Content_Types].xml"
# An empty row takes about as much time and memory as this many cells.
_CELLS_OF_A_ROW = 20
taking_apart = partial(unreadable_if_failing, fault="not a readable xlsx workbook", remedy="Save it as xlsx or CSV.")


def read_values(given: Input, wanted: str | None = None) -> tuple[dict[str, SheetRows], list[str]]:
    """The cells of the wanted sheet, or of all, as Excel last computed them; and every sheet's name."""
    # openpyxl warns of the features that it would drop if it saved the file, which it never does.
    with taking_apart(given.name), warnings.catch_warnings(action="ignore"):
        workbook = openpyxl.load_workbook(io.BytesIO(given.data), read_only=True, data_only=True)
        sheets = {sheet.title: _values(sheet) for sheet in workbook.worksheets if wanted in (None, sheet.title)}
    return sheets, workbook.sheetnames


def _values(sheet: Any) -> SheetRows:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    rows, cells = [], 0
    for row in sheet.iter_rows(min_row=1, min_col=1, values_only=True):
        rows.append(row)
        cells += max(len(row), _CELLS_OF_A_ROW)
        limits.check_lines(len(rows), cells // len(rows))
    return rows


def tag_of(element: Element) -> str:
    """An element's name, without its namespace."""
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""


def child(parent: Element, tag: str, **attributes: str) -> Element:
    """Add an element at the end of `parent`, in the same namespace."""
    return etree.SubElement(parent, parent.tag.removesuffix(tag_of(parent)) + tag, attributes)


class Package:
    def __init__(self, data: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            self.contents = {name: archive.read(name) for name in archive.namelist()}
        self._parsed: dict[str, Element] = {}
        self.workbook = next(name for kind, name in self.related("").values() if kind == "officeDocument")

    def __getitem__(self, name: str) -> Element:
        """A part's XML, to be edited in place."""
        if name not in self._parsed:
            parser = etree.XMLParser(resolve_entities=False, no_network=True)
            self._parsed[name] = etree.fromstring(self.contents[name], parser)
        return self._parsed[name]

    def related(self, name: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that this one refers to, by the id of the reference."""
        folder, listing = posixpath.dirname(name), _listing_of(name)
        links = etree.fromstring(self.contents[listing]) if listing in self.contents else ()
        return {
            link.get("Id"): (
                link.get("Type").rpartition("/")[2],
                posixpath.normpath(posixpath.join("/", folder, link.get("Target"))).lstrip("/"),
            )
            for link in links
            if link.get("Target") and link.get("TargetMode") != "External"
        }

    def sheet(self, title: str) -> str:
        """The name of the part that holds a sheet."""
        entry = next(one for one in self[self.workbook].iter("{*}sheet") if one.get("name") == title)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        return self.related(self.workbook)[link][1]

    def recalculate_on_opening(self) -> None:
        """Ask for it, and drop the order of calculation, which names cells and which Excel works out anew."""
        root = self[self.workbook]
        settings = root.find("{*}calcPr")
        if settings is None:
            earlier = [one for one in root if tag_of(one) in ("sheets", "externalReferences", "definedNames")]
            earlier[-1].addnext(settings := child(root, "calcPr"))
        settings.set("fullCalcOnLoad", "1")
        for link, (kind, name) in self.related(self.workbook).items():
            if kind == "calcChain":
                self.contents.pop(name, None)
                for part in (self[_listing_of(self.workbook)], self[CONTENT_TYPES]):
                    part[:] = [one for one in part if one.get("Id") != link and one.get("PartName") != f"/{name}"]

    def save(self, path: Path) -> None:
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in self.contents.items():
                if name in self._parsed:
                    data = etree.tostring(self._parsed[name], xml_declaration=True, encoding="UTF-8", standalone=True)
                archive.writestr(zipfile.ZipInfo(name, NO_DATE), data, zipfile.ZIP_DEFLATED)


def _listing_of(name: str) -> str:
    folder, file = posixpath.split(name)
    return posixpath.join(folder, "_rels", f"{file}.rels")
