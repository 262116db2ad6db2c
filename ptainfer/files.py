"""Writing files so that a crash or a full disk never damages what was there."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ptainfer.errors import InputError, listing

PathLike = str | os.PathLike[str]
CHECKPOINT = "checkpoint.npz"
POSTERIOR = "posterior.nc"


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write, which replaces `path` only once it is whole and on disk."""
    path = Path(path)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Nothing already saved was changed. "
            "Free some space or choose another folder."
        ) from error
    finally:
        if partial.exists():
            partial.unlink()


@contextmanager
def claim(folder: PathLike, results: Iterable[str], overwrite: bool) -> Iterator[Path]:
    """Hold a folder for one run, which will write these files.

    It is refused if another run holds it, or if any of the files is there and `overwrite` is not set.
    The hold is the operating system's, so it ends with the process, however that ends.
    """
    import filelock

    folder = Path(folder)
    lock = filelock.FileLock(folder.resolve() / ".lock", timeout=0, is_singleton=True)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        outermost = not lock.is_locked
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder}: another run is writing here. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot hold results ({error.strerror}). Choose another folder."
        ) from error
    try:
        if not overwrite and (found := [name for name in results if (folder / name).exists()]):
            resumable = ", continue that run with --resume" if (folder / CHECKPOINT).exists() else ""
            raise InputError(
                f"{folder}: already holds {listing(found)}. Choose another folder{resumable}, "
                "or replace the results with --overwrite."
            )
        for stale in folder.glob(".partial-*") if outermost else ():
            stale.unlink()
        yield folder
    finally:
        lock.release()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_json(path: PathLike, content: Any) -> None:
    """Write strict JSON atomically. Arrays become lists, and numbers that are not finite become null."""
    loose = json.dumps(content, default=lambda array: array.tolist())
    write_text(path, json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2) + "\n")
