"""The joint prior of the packed parameters, and the unconstrained coordinates that samplers move in."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.transforms import biject_to

from ptainfer.errors import InputError, listing
from ptainfer.likelihoods.packing import Packing

Vector = Float[Array, " size"]


def describe(prior: Any) -> str:
    """A distribution as text that is the same in every run."""
    if not isinstance(prior, dist.Distribution):
        return str(np.asarray(prior).tolist())
    name = type(prior).__name__
    if hasattr(prior, "base_dist") or not prior.arg_constraints:
        return f"{name}({', '.join(map(describe, jax.tree.leaves(prior, lambda x: x is not prior and isinstance(x, dist.Distribution))))})"
    return f"{name}({', '.join(f'{key}={describe(getattr(prior, key))}' for key in prior.arg_constraints)})"


class Prior:
    """Parameters with equal priors are evaluated together. `u` is unconstrained and `x` is not.

    Densities are returned entry by entry, so that they can be summed per pulsar.
    """

    def __init__(self, packing: Packing):
        if missing := [name for name, parameter in packing.free.items() if parameter.prior is None]:
            raise InputError(
                f"There is no prior for {listing(missing)}. Give one, as in "
                f"priors={{{missing[0]!r}: dist.Uniform(low, high)}}, or a value in `fixed`."
            )
        groups: dict[Hashable, tuple[dist.Distribution, list[np.ndarray]]] = {}
        for name, parameter in packing.free.items():
            prior = parameter.prior
            assert prior is not None
            if biject_to(prior.support).inverse_shape(prior.shape()) != prior.shape():
                raise InputError(f"{name}: its prior lies on a surface of lower dimension. Reparametrise it.")
            leaves, structure = jax.tree.flatten(prior)
            key = str(structure), prior.shape(), tuple(np.asarray(leaf).tobytes() for leaf in leaves)
            groups.setdefault(key, (prior, []))[1].append(packing.index[name].reshape(-1, *prior.shape()))
        self.size = packing.size
        self._groups = [(prior, np.concatenate(places)) for prior, places in groups.values()]
        self._order = np.argsort(np.concatenate([np.zeros(0), *(place.ravel() for _, place in self._groups)]))

    def _map(self, function: Callable[[dist.Distribution, Array], Array], vector: Vector) -> Vector:
        """Apply `function` to each value of each prior; a density over several entries is shared equally."""
        pieces = [jnp.zeros(0)]
        for prior, place in self._groups:
            result = jax.vmap(lambda value, prior=prior: function(prior, value))(jnp.asarray(vector)[place])
            pieces.append(jnp.repeat(result.ravel(), place.size // result.size) / (place.size // result.size))
        return jnp.concatenate(pieces)[self._order]

    def constrain(self, u: Vector) -> Vector:
        """x from u."""
        return self._map(lambda prior, value: biject_to(prior.support)(value), u)

    def unconstrain(self, x: Vector) -> Vector:
        """u from x."""
        return self._map(lambda prior, value: biject_to(prior.support).inv(value), x)

    def log_density(self, u: Vector, jacobian: bool = True) -> Vector:
        """The prior density of u; without the Jacobian, that of x at the same point."""

        def density(prior: dist.Distribution, value: Array) -> Array:
            transform = biject_to(prior.support)
            x = transform(value)
            volume = transform.log_abs_det_jacobian(value, x) if jacobian else 0.0
            return prior.log_prob(x) + volume

        return self._map(density, u)

    def sample(self, key: Array) -> Vector:
        """A draw of u. Priors that cannot be drawn from give a standard normal in its place."""
        keys = iter(jax.random.split(key, len(self._groups)))
        pieces = [jnp.zeros(0)]
        for (prior, place), each in zip(self._groups, keys, strict=True):
            try:
                u = jax.vmap(biject_to(prior.support).inv)(prior.sample(each, place.shape[:1]))
            except NotImplementedError:
                u = jax.random.normal(each, place.shape)
            pieces.append(u.ravel())
        return jnp.concatenate(pieces)[self._order]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest value of each entry of x."""
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for prior, place in self._groups:
            support = getattr(prior.support, "base_constraint", prior.support)
            low[place] = getattr(support, "lower_bound", -np.inf)
            high[place] = getattr(support, "upper_bound", np.inf)
        return low, high
