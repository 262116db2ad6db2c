"""Ways to pick out or to group a pulsar's TOAs."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ptainfer.data.pulsar import Pulsar
from ptainfer.errors import InputError, listing, suggest

# "backend", a flag's name, a function from a pulsar to one label per TOA, or None for one group.
Grouping = str | Callable[[Pulsar], np.ndarray] | None
# Flags and the values to keep, or a function from a pulsar to a boolean mask.
Selection = Mapping[str, str | Sequence[str]] | Callable[[Pulsar], np.ndarray]


def _per_toa(pulsar: Pulsar, values: np.ndarray, kind: str) -> np.ndarray:
    if values.shape != (len(pulsar),):
        raise InputError(
            f"{pulsar.label}: a {kind} gave shape {values.shape} for {len(pulsar)} TOAs. "
            "It must return one entry per TOA."
        )
    return values


def labels(pulsar: Pulsar, grouping: Grouping) -> np.ndarray:
    """Each TOA's group."""
    if grouping is None:
        return np.full(len(pulsar), "")
    if callable(grouping):
        return _per_toa(pulsar, np.asarray(grouping(pulsar), dtype=str), "grouping")
    if grouping == "backend":
        return pulsar.backends
    if grouping not in pulsar.flags:
        known = ["backend", *pulsar.flags]
        raise InputError(
            f"{pulsar.label}: there is no flag {grouping!r}.{suggest(grouping, known)} "
            f"Choose from {listing(known, 12)}."
        )
    return np.asarray(pulsar.flags[grouping], dtype=str)


def mask(pulsar: Pulsar, selection: Selection) -> np.ndarray:
    """Which TOAs are selected. Several flags must all match."""
    if not callable(selection):
        return np.all([np.isin(labels(pulsar, flag), values) for flag, values in selection.items()], axis=0)
    chosen = _per_toa(pulsar, np.asarray(selection(pulsar)), "selection")
    if chosen.dtype != bool:
        raise InputError(f"{pulsar.label}: a selection gave {chosen.dtype} values. It must return booleans.")
    return chosen
