import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from ptainfer.linalg import toeplitz
from ptainfer.linalg.interpolation import interpolation_matrix


@pytest.mark.parametrize("size", [1, 2, 7])
def test_toeplitz_matches_scipy(size):
    column = np.random.default_rng(0).normal(size=size)
    np.testing.assert_array_equal(jax.jit(toeplitz.toeplitz)(column), scipy.linalg.toeplitz(column))


def test_a_polynomial_is_projected_out_of_both_sides():
    matrix = scipy.linalg.toeplitz(np.random.default_rng(0).normal(size=9))
    powers = np.vander(np.arange(9.0), 3)
    projector = np.eye(9) - powers @ np.linalg.pinv(powers)
    found = jax.jit(toeplitz.toeplitz, static_argnums=1)(matrix[0], 2)
    np.testing.assert_allclose(found, projector @ matrix @ projector, atol=1e-13)


@pytest.mark.parametrize(
    "rule", [toeplitz.EvenRule(41, 6, 1), toeplitz.EvenRule(40, 3, 3), toeplitz.GradedRule(41, 5, 2, 2)]
)
def test_the_fft_gives_the_same_sum_as_the_table_of_cosines(rule, monkeypatch):
    density = np.random.default_rng(0).uniform(size=len(rule.frequencies))
    table = jax.jit(lambda density: rule.autocovariance(density))(density)
    monkeypatch.setattr(toeplitz, "MATRIX_LIMIT", 0)
    transform = jax.jit(lambda density: rule.autocovariance(density))
    assert "fft" in str(jax.make_jaxpr(transform)(density))
    np.testing.assert_allclose(transform(density), table, atol=1e-12)


@given(st.integers(4, 40), st.sampled_from([1, 3]), st.lists(st.floats(0, 1), min_size=1, max_size=9))
def test_interpolation_is_local_and_exact_for_polynomials(nodes, order, fractions):
    matrix = interpolation_matrix(np.array(fractions) * (nodes - 1), nodes, order)
    found = matrix @ np.vander(np.linspace(0, 1, nodes), order + 1)
    np.testing.assert_allclose(found, np.vander(fractions, order + 1), atol=1e-13)
    assert np.count_nonzero(matrix, axis=1).max() <= order + 1
