"""Config files: the data, model and settings of one run, in TOML."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, ValidationError

from ptainfer import presets
from ptainfer.analyses.common import read_array
from ptainfer.analyses.config_types import Preset, Prior, Signal, Table
from ptainfer.data.noise import NoiseFile
from ptainfer.data.text import read_text
from ptainfer.errors import InputError, listing, warn
from ptainfer.files import PathLike
from ptainfer.model import Model
from ptainfer.signals.registry import overridden
from ptainfer.signals.signal import AnyPulsar

FORMAT_VERSION = 1
MOST_FAULTS = 5

Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00-\x1f]*$")]
Count = Annotated[int, Field(ge=1)]


def _value(value: Any) -> Any:
    if isinstance(value, dict):
        raise InputError("is a table. Put a name that has a dot in quotes, and a distribution in [priors].")
    if not all(type(each) in (int, float) for each in (value if isinstance(value, list) else [value])):
        raise InputError(f"is {value!r}. Give a number, or a list of numbers.")
    return value


class Data(Table):
    pulsars: Text | list[Text]
    noise: Text | None = None
    ephem: Text | None = None
    clock_dir: Text | None = None


class Run(Table):
    method: Literal["sample", "map"] = "sample"
    out: Text | None = None
    bayes_factor: bool = False
    upper_limit: bool = False


class Sampling(Table):
    """As the command line's options, whose defaults hold for what the file leaves out."""

    draws: Count | None = None
    chains: Count | None = None
    seed: Annotated[int, Field(ge=0)] | None = None
    sampler: Literal["auto", "nuts", "hierarchical"] | None = None
    warmup: Annotated[int, Field(ge=0)] | None = None
    ess: Annotated[float, Field(gt=0)] | None = None
    rhat: Annotated[float, Field(gt=1)] | None = None
    max_draws: Count | None = None
    device: Literal["cpu", "gpu"] | None = None


class Content(Table):
    format_version: int
    data: Data
    preset: Preset = None
    signal: list[Signal] = []
    fixed: dict[str, Annotated[Any, PlainValidator(_value)]] = {}
    priors: dict[str, Prior] = {}
    run: Run = Run()
    sampling: Sampling = Sampling()


@dataclass(frozen=True)
class Config:
    """A config file whose form is valid. Its paths are relative to its own folder."""

    path: Path
    content: Content

    @property
    def out(self) -> Path:
        """The folder for the results."""
        return self._beside(self.content.run.out or f"{self.path.stem}-results")

    @property
    def inputs(self) -> list[Path]:
        """The files that a run must not replace."""
        return [self.path, *([self._beside(noise)] if (noise := self.content.data.noise) else [])]

    def model(self) -> Model:
        """Read the data and build the model."""
        data = self.content.data
        listed = [data.pulsars] if isinstance(data.pulsars, str) else data.pulsars
        noise, clocks = (each and self._beside(each) for each in (data.noise, data.clock_dir))
        ephem = str(self._beside(data.ephem)) if data.ephem and Path(data.ephem).suffix else data.ephem
        try:
            pulsars, white = read_array(list(map(self._beside, listed)), noise or None, ephem, clocks or None)
        except InputError as error:
            raise InputError(f"{self.path}, [data]: {error}") from None
        try:
            model = self._build(pulsars, white)
            model.prior  # noqa: B018  (a missing prior is a fault of the file)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        if not model.parameters:
            raise InputError(f"{self.path}: the model has no free parameter. Remove some from [fixed].")
        stated, known = [*self.content.fixed, *self.content.priors], model.packing.index
        if idle := [key for key in stated if "*" not in key and key not in known]:
            warn(f"{self.path}: {listing(idle)}: has no effect on these pulsars. Check the names.")
        return model

    def _build(self, pulsars: Sequence[AnyPulsar], white: NoiseFile | None) -> Model:
        content = self.content
        preset, fixed, priors = content.preset, content.fixed, content.priors
        if preset is not None and preset.func is not presets.single_pulsar:
            added = "signals" if preset.func is presets.with_fixed_noise else "extra"
            return preset(pulsars, noise=white, fixed=fixed, priors=priors, **{added: content.signal})
        if white is not None:
            fixed = overridden(white, white.source, fixed, priors)
        if preset is None:
            return Model(pulsars, content.signal, fixed, priors)
        if len(pulsars) > 1:
            raise InputError(f"the preset single_pulsar is given {len(pulsars)} pulsars. Name one in [data].")
        return preset(pulsars[0], extra=content.signal, fixed=fixed, priors=priors)

    def _beside(self, path: str) -> Path:
        return self.path.parent / Path(path).expanduser()


def read_config(path: PathLike) -> Config:
    """Read and check a config file, without opening its data."""
    text, path = read_text(path), Path(path).expanduser()
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}.{_advice(text, str(error))}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: nests too deeply, or has a number too long to read. Mend it.") from None
    if type(version := table.get("format_version")) is not int or version < 1:
        raise InputError(
            f"{path}: its first line must be `format_version = {FORMAT_VERSION}`. Add or mend it."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version is {version}, and this ptainfer reads {FORMAT_VERSION}. Upgrade it."
        )
    try:
        content = Content.model_validate(table)
    except ValidationError as error:
        raise InputError("\n".join(f"{path}, {fault}" for fault in _faults(error, table))) from None
    if content.preset is None and not content.signal:
        raise InputError(f"{path}: declares no model. Add a [preset], some [[signal]] tables, or both.")
    if content.run.method == "map" and (content.run.bayes_factor or content.run.upper_limit):
        raise InputError(f'{path}, run: a Bayes factor or an upper limit needs draws. Use method = "sample".')
    return Config(path, content)


def _advice(text: str, message: str) -> str:
    lines, found = text.split("\n"), re.search(r"at line (\d+)", message)
    line = lines[int(found[1]) - 1].strip() if found else ""
    if re.search(r"\d[dD][+-]?\d", line.partition("=")[2]):
        remedy = "Write exponents with e."
    elif "\\" in line:
        remedy = "Write paths with /, or in 'single quotes'."
    else:
        remedy = 'Text, and any name with + or *, goes in straight "quotes"; a key is given once.'
    return f" The line is {line[:100]!r}. {remedy}" if line else ""


def _faults(error: ValidationError, table: dict[str, Any]) -> list[str]:
    """One sentence for each key at fault. Tables of an array are counted from 1."""
    found: dict[str, list[str]] = {}
    for each in error.errors():
        key, inner = "", table
        for part in each["loc"]:  # it also names the members of unions, which are not in the file
            if (isinstance(inner, dict) and part in inner) or (isinstance(inner, list) and type(part) is int):
                key, inner = key + _spelt(part), inner[part]  # type: ignore[index]
        if each["type"] == "missing":
            key, message = key + _spelt(each["loc"][-1]), "is missing. Add it."
        elif each["type"] == "value_error":
            message = str(each["ctx"]["error"])
        elif each["type"] == "string_pattern_mismatch":
            message = "holds a control character. Write paths with /, or in 'single quotes'."
        else:
            message = each["msg"].replace("Input should be", "must be").replace("a valid i", "an i")
            message = message.replace("a valid ", "a ")
            message = f"is {each['input']!r:.60}, and {message.replace('dictionary', 'table')}."
        found.setdefault(key.lstrip(".") or "top level", []).append(message)
    deepest = [key for key in found if not any(other.startswith(f"{key}[") for other in found)]
    return [f"{key}: {found[key][0]}" for key in deepest[:MOST_FAULTS]]


def _spelt(part: str | int) -> str:
    if isinstance(part, int):
        return f"[{part + 1}]"
    return f".{part}" if re.fullmatch(r"[\w-]+", part) else f'."{part}"'
