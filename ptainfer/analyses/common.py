"""What the jobs share: reading an array, and sampling into a folder."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from ptainfer import files
from ptainfer.data.noise import NoiseFile, read_noise
from ptainfer.data.read import read_pulsars
from ptainfer.data.reduced import read_reduced
from ptainfer.errors import warn
from ptainfer.files import CHECKPOINT, POSTERIOR, PathLike
from ptainfer.inference import results
from ptainfer.signals.signal import AnyPulsar

SUMMARY = "summary.json"
SUMMARY_VERSION = 1

Sampling = Mapping[str, Any]  # keyword arguments of `sample`


@dataclass(frozen=True)
class Outcome:
    """What a job has to say at its end."""

    text: str
    converged: bool = True


def read_array(
    data: Sequence[PathLike],
    noise: PathLike | None,
    ephem: str | None = None,
    clock_dir: PathLike | None = None,
) -> tuple[Sequence[AnyPulsar], NoiseFile | None]:
    """Pulsars or their reduced statistics, and the white noise that goes with them."""
    if len(data) == 1 and Path(data[0]).suffix.lower() == ".npz":
        if noise is not None:
            warn(f"{data[0]}: already has its white noise applied, so {noise} is not used.")
        return read_reduced(data[0]), None
    values = None if noise is None else read_noise(noise)
    return read_pulsars(data, ephem, clock_dir), values


@contextmanager
def folder(out: PathLike, names: Iterable[str], sampling: Sampling) -> Iterator[Path]:
    """Hold the output folder for a job that writes these files, and may sample into it.

    Files that a resumed run made before are its own to replace.
    """
    resuming = bool(sampling.get("resume")) and (Path(out) / CHECKPOINT).exists()
    with files.claim(
        out, [*names, POSTERIOR, CHECKPOINT], sampling.get("overwrite", False) or resuming
    ) as path:
        yield path


def write_summary(out: Path, tree: xr.DataTree | None, **more: Any) -> None:
    """`summary.json`: the verdict on a posterior, each parameter's statistics, and any more results."""
    content: dict[str, Any] = {"format_version": SUMMARY_VERSION}
    if tree is not None:
        verdict = results.convergence(tree)
        content |= {
            "converged": verdict.converged,
            "diagnostics": vars(verdict),
            "parameters": results.summary(tree),
        }
    files.write_json(out / SUMMARY, content | more)


def table(tree: xr.DataTree, names: Iterable[str], truth: Mapping[str, float] | None = None) -> str:
    """Some parameters' medians and 90% intervals, as aligned text."""
    wanted = set(names)
    rows = {
        label: row
        for label, row in results.summary(tree).items()
        if wanted & {label, label.rpartition("[")[0]}
    }
    width = max(map(len, ["parameter", *rows]))
    lines = [
        f"{'parameter':<{width}}  {'median':>9}  {'5%':>9}  {'95%':>9}  {'ESS':>6}  R-hat"
        + "      truth" * bool(truth)
    ]
    for label, row in rows.items():
        interval = "  ".join(f"{row[key]:9.3f}" for key in ("median", "q05", "q95"))
        true = f"  {truth[label]:9.3f}" if truth and label in truth else ""
        lines.append(f"{label:<{width}}  {interval}  {row['ess']:6.0f}  {row['rhat']:5.3f}{true}")
    return "\n".join(lines)
