"""The Gaussian density of a low-rank signal in white noise, for a batch of problems, with its gradient.

If the whitened basis is Q R and z = Q' r, then all that depends on the weights' covariance Φ is
N(z; 0, K) with K = I + R Φ R'. This is Woodbury's identity in a form that inverts neither Φ nor R'R,
so both may be singular, and that subtracts no large numbers.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ptainfer.linalg import native
from ptainfer.linalg.factor import cholesky, solve_lower

MOST_COLUMNS = 240  # for one problem in each SIMD lane

Widths = tuple[int, int, int]  # of the solution and projection, the information, and the Gram block
Factor = Float[Array, "batch k k"]  # R, upper triangular
Prior = Float[Array, "batch k"] | Float[Array, "batch k k"]  # Φ, or its diagonal
Vector = Float[Array, "batch k"]


class Moments(NamedTuple):
    """What one factorisation of K gives."""

    log_density: Float[Array, " batch"]  # -½ z'K⁻¹z - ½ ln det K
    solution: Vector  # K⁻¹ z
    projection: Vector  # R'K⁻¹z
    information: Vector  # the diagonal of R'K⁻¹R
    gram: Float[Array, "batch m m"]  # the leading block of R'K⁻¹R


def _times_prior(matrix: Array, prior: Prior) -> Array:
    return matrix * prior[:, None] if prior.ndim == 2 else matrix @ prior


def _lower(factor: Factor, prior: Prior) -> Array:
    """L, with L L' = K."""
    return jax.vmap(cholesky)(jnp.eye(factor.shape[1])[None] + _times_prior(factor, prior) @ factor.mT)


_forward, _backward = jax.vmap(solve_lower), jax.vmap(partial(solve_lower, transposed=True))


def portable_moments(factor: Factor, prior: Prior, data: Vector, widths: Widths) -> Moments:
    """In pure JAX, for any device."""
    vectors, diagonal, leading = widths
    lower = _lower(factor, prior)
    white = _forward(lower, data)
    density = -0.5 * jnp.sum(white**2, 1) - jnp.log(jnp.diagonal(lower, 0, 1, 2)).sum(1)
    solution = _backward(lower, white)
    projection = jnp.sum(factor * solution[..., None], 1)
    basis = _forward(lower, factor[..., : max(diagonal, leading)])
    information, block = jnp.sum(basis[..., :diagonal] ** 2, 1), basis[..., :leading]
    return Moments(density, solution[:, :vectors], projection[:, :vectors], information, block.mT @ block)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _moments(factor: Factor, prior: Prior, data: Vector, widths: Widths) -> Moments:
    portable = partial(portable_moments, widths=widths)
    (batch, size), (vectors, diagonal, leading) = data.shape, widths
    # Lanes that are mostly empty, or rows that overflow the cache, lose to LAPACK.
    in_lanes = size <= (MOST_COLUMNS if batch >= 3 else MOST_COLUMNS // 5)
    if not in_lanes and prior.ndim == 3:
        return portable(factor, prior, data)
    shapes = [(batch, *shape) for shape in ((), (vectors,), (vectors,), (diagonal,), (leading, leading))]
    kernel = native.kernel("lanes_moments" if in_lanes else "lapack_moments", shapes)
    return native.on_cpu(lambda *arrays: Moments(*kernel(*arrays)), portable, factor, prior, data)


@_moments.defjvp
def _moments_jvp(
    widths: Widths, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Moments, Moments]:
    return jax.jvp(partial(portable_moments, widths=widths), primals, tangents)


def moments(factor: Factor, prior: Prior, data: Vector, leading: int) -> Moments:
    """The log-density, and the products with K⁻¹ that correlate pulsars; `information` is left empty."""
    return _moments(factor, prior, data, (data.shape[1], 0, leading))


@jax.custom_jvp
def log_density(factor: Factor, prior: Prior, data: Vector) -> Float[Array, " batch"]:
    """ln N(z; 0, I + R Φ R'), without the constant in 2π. NaN where K cannot be factorised."""
    return _moments(factor, prior, data, (0, 0, 0)).log_density


def _log_density_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # With s = K⁻¹z and a = R's: ∂/∂Φ = ½ (a a' - R'K⁻¹R), ∂/∂z = -s and ∂/∂R = (s a' - K⁻¹R) Φ.
    factor, prior, data = primals
    d_factor, d_prior, d_data = tangents
    size = data.shape[1]
    found = _moments(factor, prior, data, (size, size, 0) if prior.ndim == 2 else (size, 0, size))
    s, a = found.solution, found.projection
    change = jnp.zeros_like(found.log_density)
    if not isinstance(d_prior, SymbolicZero):
        if prior.ndim == 2:
            change += 0.5 * jnp.sum((a**2 - found.information) * d_prior, 1)
        else:
            change += 0.5 * jnp.sum((a[:, :, None] * a[:, None] - found.gram) * d_prior, (1, 2))
    if not isinstance(d_data, SymbolicZero):
        change -= jnp.sum(s * d_data, 1)
    if not isinstance(d_factor, SymbolicZero):
        lower = _lower(factor, prior)
        slope = s[:, :, None] * a[:, None] - _backward(lower, _forward(lower, factor))
        change += jnp.sum(_times_prior(slope, prior) * d_factor, (1, 2))
    return found.log_density, change


log_density.defjvp(_log_density_jvp, symbolic_zeros=True)
