"""The Gaussian integral over one large dense precision matrix, with its gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ptainfer.linalg.factor import cholesky, solve_lower

LEAF = 256  # below this size, skipping the zeros of a triangle saves less than it costs


def _triangular_inverse(lower: Array) -> Array:
    size = len(lower)
    if size <= LEAF:
        return solve_lower(lower, jnp.eye(size))
    half = size // 2
    first, last = _triangular_inverse(lower[:half, :half]), _triangular_inverse(lower[half:, half:])
    return jnp.block([[first, jnp.zeros((half, size - half))], [-last @ (lower[half:, :half] @ first), last]])


def _triangular_gram(lower: Array) -> Array:
    size = len(lower)
    if size <= LEAF:
        return lower.T @ lower
    half = size // 2
    below, last = lower[half:, :half], lower[half:, half:]
    cross = last.T @ below
    first = _triangular_gram(lower[:half, :half]) + below.T @ below
    return jnp.block([[first, cross.T], [cross, _triangular_gram(last)]])


def _factorise(precision: Array, vector: Array) -> tuple[Array, Array, Array]:
    lower = cholesky(precision)
    white = solve_lower(lower, vector)
    return lower, white, 0.5 * white @ white - jnp.log(jnp.diag(lower)).sum()


@jax.custom_jvp
def log_integral(precision: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, ""]:
    """ln ∫ exp(b'x - ½ x'Bx) dx / (2π)^(n/2) = ½ b'B⁻¹b - ½ ln det B, for symmetric B."""
    return _factorise(precision, vector)[2]


@log_integral.defjvp
def _log_integral_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # With x = B⁻¹b: ∂/∂b = x and ∂/∂B = -½ (x x' + B⁻¹).
    lower, white, value = _factorise(*primals)
    mean = solve_lower(lower, white, transposed=True)
    second_moment = jnp.outer(mean, mean) + _triangular_gram(_triangular_inverse(lower))
    return value, mean @ tangents[1] - 0.5 * jnp.sum(second_moment * tangents[0])
