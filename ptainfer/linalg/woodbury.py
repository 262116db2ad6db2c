"""The Gaussian density of a low-rank signal in white noise, for a batch of problems, with its gradient.

If the whitened basis is Q R and z = Q' r, then all that depends on the weights' covariance Φ is
N(z; 0, K) with K = I + R Φ R'. This is Woodbury's identity in a form that inverts neither Φ nor R'R,
so both may be singular, and that subtracts no large numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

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


def _solve(lower: Array, right: Array, transposed: bool = False) -> Array:
    return solve_triangular(lower, right, lower=True, trans=int(transposed))


def _times_prior(matrix: Array, prior: Prior) -> Array:
    return matrix * prior[:, None] if prior.ndim == 2 else matrix @ prior


def _factorise(factor: Factor, prior: Prior, data: Vector) -> tuple[Array, Array, Array]:
    """L with L L' = K, L⁻¹z as a column, and the log-density."""
    covariance = jnp.eye(data.shape[1])[None] + _times_prior(factor, prior) @ factor.mT
    lower = jax.lax.linalg.cholesky(covariance, symmetrize_input=True)
    white = _solve(lower, data[..., None])
    return lower, white, -0.5 * jnp.sum(white**2, (1, 2)) - jnp.log(jnp.diagonal(lower, 0, 1, 2)).sum(1)


def moments(factor: Factor, prior: Prior, data: Vector, leading: int = 0) -> Moments:
    """The log-density and the products with K⁻¹ that its gradient and the correlated likelihood need."""
    lower, white, density = _factorise(factor, prior, data)
    solution = _solve(lower, white, transposed=True)[..., 0]
    basis = _solve(lower, factor)
    block = _solve(lower, factor[..., :leading]) if leading < data.shape[1] else basis
    projection = jnp.sum(factor * solution[..., None], 1)
    return Moments(density, solution, projection, jnp.sum(basis**2, 1), block.mT @ block)


@jax.custom_jvp
def log_density(factor: Factor, prior: Prior, data: Vector) -> Float[Array, " batch"]:
    """ln N(z; 0, I + R Φ R'), without the constant in 2π. NaN where K cannot be factorised."""
    return _factorise(factor, prior, data)[2]


def _log_density_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # With s = K⁻¹z and a = R's: ∂/∂Φ = ½ (a a' - R'K⁻¹R), ∂/∂z = -s and ∂/∂R = (s a' - K⁻¹R) Φ.
    factor, prior, data = primals
    d_factor, d_prior, d_data = tangents
    found = moments(factor, prior, data, 0 if prior.ndim == 2 else data.shape[1])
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
        lower = _factorise(factor, prior, data)[0]
        slope = s[:, :, None] * a[:, None] - _solve(lower, _solve(lower, factor), transposed=True)
        change += jnp.sum(_times_prior(slope, prior) * d_factor, (1, 2))
    return found.log_density, change


log_density.defjvp(_log_density_jvp, symbolic_zeros=True)
