"""Par files: PINT's timing model from their lines, and the noise that they state."""

import io
import math
import re
import traceback
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ptainfer.data.pint_session import explained
from ptainfer.data.text import Line, plain_number, uncommented
from ptainfer.errors import InputError, listing

TCB_ADVICE = (
    "This par file has EPHVER 5 and no UNITS, by which tempo2 means TCB: if so, add the line 'UNITS TCB'."
)
# Lines that PINT's model never sees: it lacks ROBUST, and lets each TNEQ overwrite some EQUAD.
WITHHELD = ("ROBUST", "TNEQ")
LOSSES = {"H": "huber", "B": "bisquare", "W": "welsch", "0": None}
# Each of PINT's masked noise parameters: its name here, and its value from PINT's.
MASKED = {
    "EFAC": ("efac", float),
    "EQUAD": ("log10_t2equad", lambda microseconds: math.log10(microseconds) - 6),
    "TNEQ": ("log10_tnequad", float),
    "ECORR": ("log10_ecorr", lambda microseconds: math.log10(microseconds) - 6),
    "DMEFAC": ("dmefac", float),
    "DMEQUAD": ("log10_dmequad", math.log10),
}
POWER_LAWS = {"PLRedNoise": ("red_noise", "red", "TNREDC"), "PLDMNoise": ("dm_gp", "dm_gp", "TNDMC")}


def statements(lines: Iterable[Line]) -> list[Line]:
    """The lines that say something, less comments, with single spaces and plain minus signs."""
    tidy = (
        line._replace(text=" ".join(uncommented(line.text).replace("\u2212", "-").split())) for line in lines
    )
    return [line for line in tidy if line.text and _key(line) not in ("C", "INCLUDE")]


def stated(lines: Sequence[Line], key: str) -> tuple[Line, str] | None:
    """The last line that gives this key a value, and that value."""
    found = [(line, words[1]) for line in lines if _key(line) == key and len(words := line.text.split()) > 1]
    return found[-1] if found else None


def robust_loss(lines: Sequence[Line]) -> str | None:
    """The loss that a ROBUST line asks for."""
    line, letter = stated(lines, "ROBUST") or (lines[0], "0")
    if letter[0].upper() not in LOSSES:
        raise InputError(
            f"{line.place}: ROBUST {letter} is not known. Use H (Huber), B (bisquare) or W (Welsch)."
        )
    return LOSSES[letter[0].upper()]


def may_be_tcb(lines: Sequence[Line]) -> bool:
    """Whether tempo2, which marks its files with EPHVER 5, would read other units here than PINT does."""
    return not stated(lines, "UNITS") and (stated(lines, "EPHVER") or (None, ""))[1] == "5"


def load_model(lines: Sequence[Line]) -> tuple[Any, list[str]]:
    """PINT's model in TDB units, and what the user should know about it. Call it inside a `session`."""
    from pint.models import get_model

    for line in lines:
        if " " not in line.text:
            raise InputError(
                f"{line.place}: {line.text[:60]!r} has no value. Give it one or remove the line."
            )
    if not stated(lines, "F0"):
        raise InputError(f"{lines[0].path}: gives no spin frequency F0. Check that the par file comes first.")
    text = "".join(f"{line.text}\n" for line in lines if _key(line) not in WITHHELD)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = get_model(io.StringIO(text), allow_tcb=True, allow_T2=True, allow_name_mixing=True)
        except Exception as error:
            raise explained(error, _culprit(error, lines), "Mend the par file.") from error

    notes = _unrecognised(caught, lines)
    if may_be_tcb(lines):
        notes.append(f"{lines[0].path}: read in TDB units. {TCB_ADVICE}")
    if (stated(lines, "UNITS") or (None, ""))[1].upper() == "TCB":
        notes.append(f"{lines[0].path}: converted from TCB to TDB units, which holds only up to a refit.")
    clock = model.CLOCK.value
    if clock and not re.fullmatch(r"TT\(TAI\)|TT\(BIPM\d*\)|UNCORR", clock):
        notes.append(f"{lines[0].path}: PINT lacks the clock {clock}, and uses its latest TT(BIPM) instead.")
    for name in model.params:
        value = getattr(model, name).value
        if isinstance(value, float | np.floating) and not np.isfinite(value) and name in model.free_params:
            raise InputError(
                f"{(stated(lines, name) or (lines[0],))[0].place}: {name} is {value}. Give it a number."
            )
    return model, notes


def white_noise(
    model: Any, lines: Sequence[Line], toas: Any, name: str, backends: np.ndarray
) -> tuple[dict[str, float], list[str]]:
    """The white noise by backend, and the lines that select their TOAs in some other way."""
    values: dict[str, float] = {}
    masked = [p for p in (getattr(model, n) for n in model.params) if getattr(p, "origin_name", "") in MASKED]
    masked = [p for p in masked if p.key is not None and p.value]
    masked += [_tneq(line) for line in lines if _key(line) == "TNEQ"]
    unusable = []
    for parameter in masked:
        kind, convert = MASKED[parameter.origin_name]
        rows = parameter.select_toa_mask(toas)
        chosen = np.unique(backends[rows])
        keys = ["_".join(filter(None, (name, backend, kind))) for backend in chosen]
        whole = np.isin(backends, chosen).sum() == len(rows) and (kind != "log10_ecorr" or len(chosen) < 2)
        if whole and values.keys().isdisjoint(keys) and (parameter.value > 0 or kind == "log10_tnequad"):
            values |= dict.fromkeys(keys, convert(float(parameter.value)))
        else:
            unusable.append(" ".join(parameter.as_parfile_line().split()))
    return values, unusable


def red_noise(model: Any, name: str) -> dict[str, float]:
    """The power laws that the par file states, named as in the EPTA's noise dictionaries."""
    values = {}
    for component, (signal, counted, modes) in POWER_LAWS.items():
        if component in model.components:
            amplitude, gamma, *_ = model.components[component].get_plc_vals()
            values[f"{name}_{signal}_log10_A"] = math.log10(amplitude) if amplitude > 0 else -math.inf
            values[f"{name}_{signal}_gamma"] = float(gamma)
            values[f"{name}_{counted}_components"] = int(getattr(model, modes).value or 30)
    return values


def withheld(lines: Sequence[Line]) -> list[Line]:
    """The lines that a par file written from PINT's model would lose."""
    return [line for line in lines if _key(line) in WITHHELD]


def _tneq(line: Line) -> Any:
    from pint.models.parameter import maskParameter

    parameter = maskParameter(name="TNEQ", units="", convert_tcb2tdb=False)
    try:
        parameter.from_parfile_line(line.text)
        float(parameter.value)
    except Exception as error:
        raise explained(error, line.place, "Write it as 'TNEQ -f BACKEND -6.5'.") from error
    return parameter


def _key(line: Line) -> str:
    return line.text.partition(" ")[0].upper()


def _culprit(error: Exception, lines: Sequence[Line]) -> object:
    """The line that PINT was reading when it failed, or else the last that its message names, or the file."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_name == "from_parfile_line":
            values = str(frame.f_locals.get("line")).split()[1:]
            return next((line.place for line in lines if line.text.split()[1:] == values), lines[0].path)
    named = [line for line in lines if re.search(rf"\b{re.escape(_key(line))}\b", str(error))]
    return named[-1].place if named else lines[0].path


def _unrecognised(caught: Iterable[warnings.WarningMessage], lines: Sequence[Line]) -> list[str]:
    matches = (re.match(r"Unrecognized parfile line '(\S+)", str(warning.message)) for warning in caught)
    keys = {match[1] for match in matches if match} - {"EPHVER"}
    unknown = [line for line in lines if _key(line) in keys]
    for line in unknown:
        words = line.text.split()
        if words[2:3] == ["1"] and plain_number(words[1]):
            raise InputError(
                f"{line.place}: {words[0]} is to be fitted, but PINT has no such parameter. "
                "Mend or remove the line."
            )
    places = [f"{_key(line)[:30]} (line {line.number})" for line in unknown]
    return [f"{unknown[0].path}: PINT does not know {listing(places, 10)}; ignored."] if unknown else []
