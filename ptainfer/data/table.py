"""Plain tables of MJD, residual and error, whose header states the units."""

import csv
import re
from pathlib import Path

import numpy as np

from ptainfer.constants import DAY
from ptainfer.data.pulsar import Pulsar
from ptainfer.data.text import plain_number, read_text, uncommented
from ptainfer.errors import InputError, listing, warn

SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
UNITS = {
    "mjd": {"": DAY, "d": DAY, "day": DAY, "days": DAY},
    "residual": SECONDS,
    "error": SECONDS,
    "frequency": {"mhz": 1.0, "ghz": 1e3},
}
SPELLINGS = {
    "mjd": ("mjd",),
    "residual": ("residual", "residuals", "resid", "res"),
    "error": ("error", "errors", "err", "uncertainty", "sigma"),
    "frequency": ("frequency", "freq"),
    "backend": ("backend",),
}
EXAMPLE = "Start the table with a header like 'mjd residual_us error_us'."

_MEANINGS = {spelling: meaning for meaning, spellings in SPELLINGS.items() for spelling in spellings}
_HEADING = re.compile(r"([a-z]+)[\s_/(\[]*([a-zμ]*)[)\]]?")


def read_table(path: Path) -> Pulsar:
    """Read one pulsar, named by a `# pulsar: NAME` comment or else by the file."""
    text = read_text(path)
    lines = list(enumerate(text.split("\n"), start=1))
    start, delimiter, headings = _header(path, lines)
    columns = _columns(f"{path}, line {start}", headings)
    found: dict[str, list] = {meaning: [] for meaning in columns}
    for number, line in lines[start:]:
        cells = _cells(uncommented(line), delimiter)
        if not cells or cells == headings:
            continue
        where = f"{path}, line {number}"
        cells += [""] * (len(headings) - len(cells) if delimiter else 0)
        if len(cells) != len(headings):
            raise InputError(
                f"{where}: has {len(cells)} fields, but the header has {len(headings)}. Mend the line."
            )
        for meaning, (index, scale) in columns.items():
            cell = cells[index]
            found[meaning].append(cell if meaning == "backend" else scale * _number(where, meaning, cell))
    if not found["mjd"]:
        raise InputError(f"{path}: has a header but no rows. Check that it is the right file.")
    named = re.search(r"^#\s*(?:pulsar|name|psr)\s*[:=]\s*([^\s,;]+)", text, re.IGNORECASE | re.MULTILINE)
    return Pulsar(
        named[1] if named else path.stem,
        *(np.array(found[meaning]) for meaning in ("mjd", "residual", "error")),
        frequencies=found.get("frequency"),  # type: ignore[arg-type]
        backends=found.get("backend"),  # type: ignore[arg-type]
        source=str(path),
    )


def _cells(line: str, delimiter: str) -> list[str]:
    split = (
        next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
        if delimiter
        else line.split()
    )
    cells = [cell.strip().strip("\"'") for cell in split]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _meaning(heading: str) -> tuple[str | None, str]:
    match = _HEADING.fullmatch(heading.casefold())
    return (_MEANINGS.get(match[1]), match[2]) if match else (None, "")


def _header(path: Path, lines: list[tuple[int, str]]) -> tuple[int, str, list[str]]:
    """The first line, comment or not, that names the columns; and its delimiter, "" for spaces."""
    for number, line in lines:
        line = re.sub(r" +(?=[(\[])", "", line.strip(" ").lstrip("#%"))
        for delimiter in (",", ";", "|", ""):
            headings = _cells(line, delimiter)
            if {"mjd", "residual"} <= {_meaning(heading)[0] for heading in headings}:
                return number, delimiter, headings
        if not lines[number - 1][1].lstrip().startswith(("#", "%")) and re.match(r"\s*\d{5}\.\d", line):
            break
    raise InputError(f"{path}: no header names the columns and their units. {EXAMPLE}")


def _columns(where: str, headings: list[str]) -> dict[str, tuple[int, float]]:
    """Each column's place, and its unit in ptainfer's."""
    columns: dict[str, tuple[int, float]] = {}
    for index, (meaning, unit) in enumerate(map(_meaning, headings)):
        if meaning in columns:
            raise InputError(f"{where}: two columns give the {meaning}. Keep one.")
        if meaning in UNITS and unit not in UNITS[meaning]:
            choices = ", ".join(f"{meaning}_{u}" for u in UNITS[meaning] if u and u.isascii())
            raise InputError(f"{where}: {headings[index]!r} states no known unit. Name it one of {choices}.")
        if meaning:
            columns[meaning] = index, UNITS.get(meaning, {}).get(unit, 1.0)
    if "error" not in columns:
        raise InputError(f"{where}: no column gives the error. {EXAMPLE}")
    if unused := [repr(heading) for heading in headings if heading and not _meaning(heading)[0]]:
        warn(f"{where}: the column {listing(unused)} is not used. Known columns: {', '.join(SPELLINGS)}.")
    return columns


def _number(where: str, meaning: str, cell: str) -> float:
    if meaning == "frequency" and cell.lower() in ("inf", "infinity"):
        return np.inf
    plain = plain_number(cell)
    if plain is None:
        remedy = "Use a decimal point and no commas." if "," in cell else "Mend or remove the line."
        raise InputError(f"{where}: the {meaning} {cell!r} is not a number. {remedy}")
    value = float(plain)
    if meaning in ("error", "frequency") and value <= 0:
        raise InputError(f"{where}: the {meaning} is {cell}, but must be positive. Mend or remove the line.")
    if meaning == "mjd" and not 0 < value < 1e6:
        raise InputError(f"{where}: {cell} is not an MJD. Give days since 17 November 1858.")
    return value
