"""Named parameters as one flat vector, so that compiled code does not grow with their number."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ptainfer.errors import InputError, listing, suggest
from ptainfer.signals.parameters import Parameter
from ptainfer.signals.white import Assignment

DEFAULTS = (1.0, -np.inf)  # what stands in for an absent EFAC, and for an absent EQUAD or ECORR


class Packing:
    """Places for all parameters in the vector θ = [free ones, fixed ones, `DEFAULTS`].

    Attributes:
        free: the free parameters, in the order of their names.
        size: the number of free entries, which make the vector x.
        constants: the rest of θ.
    """

    def __init__(self, parameters: Iterable[Parameter]):
        ordered = sorted(parameters, key=lambda p: (p.value is not None, p.name))
        self.free = {p.name: p for p in ordered if p.value is None}
        self.fixed = {p.name: p.value for p in ordered if p.value is not None}
        starts = np.cumsum([0, *(math.prod(p.shape) for p in ordered)])
        self.index = {
            p.name: np.arange(start, stop).reshape(p.shape)
            for p, start, stop in zip(ordered, starts, starts[1:], strict=False)
        }
        self.size = int(starts[len(self.free)])
        self.constants = np.concatenate([*map(np.ravel, self.fixed.values()), DEFAULTS])

    def any_free(self, names: Iterable[str]) -> bool:
        """Whether any of these parameters is free."""
        return any(name in self.free for name in names)

    def assigned(self, assignment: Assignment) -> np.ndarray:
        """Each row's place in θ."""
        default = self.size + len(self.constants) - len(DEFAULTS) + DEFAULTS.index(assignment.default)
        return np.array([*(self.index[name] for name in assignment.names), default])[assignment.index]

    def pack(self, params: Mapping[str, Any]) -> Float[Array | np.ndarray, " size"]:
        """The vector x. Entries for parameters that the model does not have are passed over."""
        if missing := [name for name in self.free if name not in params]:
            near = suggest(missing[0], set(params) - set(self.index)).replace(
                "Did you mean", "Is it misspelt as"
            )
            raise InputError(
                f"No value is given for {listing(missing)}.{near} Give each of `model.parameters`."
            )
        for name in self.fixed.keys() & params.keys():
            if not isinstance(params[name], jax.core.Tracer) and not np.allclose(
                params[name], self.fixed[name], 1e-9, 0
            ):
                raise InputError(
                    f"{name} is given as {params[name]}, but the model fixes it at {self.fixed[name]}. "
                    "Leave it out, or build a model in which it is free."
                )
        traced = any(
            isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves([params[n] for n in self.free])
        )
        xp: Any = jnp if traced else np
        pieces = [xp.asarray(params[name], dtype=float) for name in self.free]
        for piece, parameter in zip(pieces, self.free.values(), strict=True):
            if piece.shape != parameter.shape:
                raise InputError(
                    f"{parameter.name} has shape {parameter.shape}, but is given with shape {piece.shape}. "
                    "For many points at once, use jax.vmap."
                )
        return xp.concatenate([xp.zeros(0), *(piece.ravel() for piece in pieces)])

    def unpack(self, x: Any) -> dict[str, Any]:
        """The free parameters by name; leading axes of x are kept."""
        return {name: x[..., self.index[name]] for name in self.free}

    def values(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """All parameters by name, fixed ones included."""
        return self.fixed | self.unpack(self.pack(params))

    @property
    def labels(self) -> list[str]:
        """A name for each entry of x."""
        return [
            f"{name}[{', '.join(map(str, place))}]" if place else name
            for name, parameter in self.free.items()
            for place in np.ndindex(parameter.shape)
        ]
