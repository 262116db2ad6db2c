import jax
import mpmath
import numpy as np
import pytest
from scipy.special import roots_legendre

from ptainfer.linalg import power_law

cut_off = jax.jit(power_law.cut_off_kernel)
post_fit = jax.jit(power_law.post_fit_kernel)
variance = jax.jit(power_law.post_fit_variance)


def k(gamma):
    pi = mpmath.pi
    return (2 * pi) ** (gamma - 1) * pi / (2 * mpmath.gamma(gamma) * mpmath.cos(pi * gamma / 2))


@pytest.mark.parametrize("gamma", [1.2, 2.0, 3.0, 3 + 1e-9, 13 / 3, 5 - 1e-5, 5.0, 6.5, 7.0, 9.0])
def test_the_cut_off_kernel_is_the_integral_of_the_spectrum(gamma):
    lags, lowest = np.array([1e-4, 0.3, 5.0, 25.4, 25.5, 60.0, 4000.0]), 0.05
    with mpmath.workdps(30):
        exact = [float(mpmath.expint(gamma, -2j * mpmath.pi * lowest * lag).real) for lag in lags]
    found = cut_off(np.r_[0, lags], gamma, lowest) * lowest ** (gamma - 1)
    np.testing.assert_allclose(found, [1 / (gamma - 1), *exact], rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("gamma", "expected"),
    [(2.0, 1.691932), (13 / 3, 3.046675), (6.0, 17.75726), (3.0, np.pi**2 / 6), (5.0, 4 * np.pi**4 / 75)],
)
def test_the_post_fit_variance_has_its_known_values_and_is_the_kernels_mean(gamma, expected):
    x, weights = roots_legendre(200)
    assert float(variance(gamma)) == pytest.approx(expected, rel=3e-7)
    assert weights @ post_fit(x, x, gamma) / 2 == pytest.approx(float(variance(gamma)), rel=1e-10)


def test_the_post_fit_kernel_has_its_known_values():
    found = post_fit(np.array([0.0, 0.3]), np.array([0.0, -0.5]), 13 / 3)
    np.testing.assert_allclose(found, [1.400923, -2.983335], rtol=0, atol=5e-7)


# Fourth differences, taken on both sides, remove the polynomial up to which a kernel is defined.
TIMES = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
FILTER = np.array([1.0, -4, 6, -4, 1])
LAGS = np.abs(TIMES[:, None] - TIMES)
FORMS = {
    "generalised": lambda gamma: power_law.generalised_kernel(LAGS, gamma),
    "post-fit": lambda gamma: power_law.post_fit_kernel(TIMES[:, None], TIMES[None, :], gamma),
}


def filtered_exactly(gamma):
    terms = zip(np.outer(FILTER, FILTER).ravel(), LAGS.ravel(), strict=True)
    return k(gamma) * sum(weight * mpmath.mpf(lag) ** (gamma - 1) for weight, lag in terms if lag)


@pytest.mark.parametrize("form", FORMS)
def test_values_and_gradients_are_smooth_across_the_poles(form):
    function = jax.jit(lambda at: jax.jvp(lambda gamma: FILTER @ FORMS[form](gamma) @ FILTER, (at,), (1.0,)))
    offsets = [-0.1001, -0.0999, -1e-4, -1e-12, 0.0, 1e-8, 0.0999, 0.1001, 0.9999, 1.0001]
    for gamma in [1.3, 1.9999, 2.0001, 6.9] + [pole + offset for pole in (3, 5) for offset in offsets]:
        with mpmath.workdps(80):
            step = mpmath.mpf(10) ** -20
            above, below = filtered_exactly(gamma + step), filtered_exactly(gamma - step)
            exact = float((above + below) / 2), float((above - below) / (2 * step))
        np.testing.assert_allclose(function(float(gamma)), exact, rtol=1e-9, err_msg=str(gamma))


@jax.jit
@jax.value_and_grad
def other_forms(gamma):
    return cut_off(np.array([0.0, 0.7, 9.0]), gamma, 0.2).sum() * 0.2 ** (gamma - 1) + variance(gamma)


@pytest.mark.parametrize("pole", [3.0, 5.0])
def test_other_forms_have_gradients_at_the_poles(pole):
    difference = (other_forms(pole + 1e-5)[0] - other_forms(pole - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(other_forms(pole)[1], difference, rtol=1e-7)


@pytest.mark.parametrize("gamma", [0.5, 1.0, 7.0, 8.0])
def test_post_fit_forms_are_nan_where_they_diverge(gamma):
    assert np.isnan(variance(gamma)) and np.isnan(post_fit(np.zeros(2), np.zeros(2), gamma)).all()
