"""The one error and the one warning that ptainfer raises about its input."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path


class InputError(ValueError):
    """A mistake that the user can mend. The message names the place, the cause and the remedy."""


class PtainferWarning(UserWarning):
    """Something that the user should know about a result that was still produced."""


def warn(message: str) -> None:
    """Warn from the first frame outside this package."""
    package, level = str(Path(__file__).parent), 1

    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PtainferWarning, stacklevel=level)


def require_whole(least: int, **values: object) -> None:
    """Refuse any of these arguments that is not a whole number of at least `least`."""
    for name, value in values.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} is {value!r}. Give a whole number, at least {least}.")


def suggest(name: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' for the known name nearest to a misspelt one, or '' if none is near."""
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def listing(names: Iterable[str], most: int = 5) -> str:
    """The first few names, joined for a message."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
