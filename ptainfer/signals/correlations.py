"""Correlations between pulsars: functions of two unit vectors, and of any further parameters."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

Correlation = Callable[..., Array]
Position = Float[Array, "3"]


def _same(a: Position, b: Position) -> Array:
    return jnp.all(a == b)


def uncorrelated(a: Position, b: Position) -> Array:
    """One spectrum for all pulsars, and independent realisations."""
    return jnp.where(_same(a, b), 1.0, 0.0)


def hellings_downs(a: Position, b: Position) -> Array:
    """An isotropic gravitational-wave background: 3/2 x ln x - x/4 + 1/2 with x = (1 - cos θ) / 2."""
    x = jnp.sum((a - b) ** 2) / 4
    return jnp.where(_same(a, b), 1.0, 1.5 * xlogy(x, x) - x / 4 + 0.5)


def monopole(a: Position, b: Position) -> Array:
    """The same signal in every pulsar, as from a clock error."""
    return jnp.ones(())


def dipole(a: Position, b: Position) -> Array:
    """cos θ, as from an error in the solar-system ephemeris."""
    return jnp.dot(a, b)


def matrix(
    correlation: Correlation, positions: Float[np.ndarray, "p 3"], values: Mapping[str, Array] | None = None
) -> Float[Array, "p p"]:
    """The correlation of every pair of positions, each with itself included."""
    points = jnp.asarray(positions)

    def pair(a: Position, b: Position) -> Array:
        return jnp.asarray(correlation(a, b, **(values or {})), dtype=float)

    try:
        return jax.jit(jax.vmap(jax.vmap(pair, (None, 0)), (0, None)))(points, points)
    except jax.errors.JAXTypeError:
        if values:
            raise
        return jnp.asarray([[float(correlation(a, b)) for b in positions] for a in positions])
