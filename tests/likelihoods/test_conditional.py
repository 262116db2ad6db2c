import jax
import numpy as np
import pytest
import scipy.linalg

from ptainfer.likelihoods import dense
from tests.likelihoods.test_marginal import MODELS
from tests.toys import typical_point


def dense_solution(model, values):
    """The GLS timing offsets, their covariance, and C⁻¹ times the post-fit residuals."""
    design = scipy.linalg.block_diag(*(layout.rows.design for layout in model.layouts))
    scale = np.linalg.norm(design, axis=0)
    design, inverse = design / scale, np.linalg.inv(dense.covariance(model.layouts, values))
    residuals = dense.residuals(model.layouts, values)
    covariance = np.linalg.inv(design.T @ inverse @ design)
    offsets = covariance @ design.T @ inverse @ residuals
    return offsets / scale, covariance / np.outer(scale, scale), inverse @ (residuals - design @ offsets)


@pytest.mark.parametrize("name", ["three correlations, one in some pulsars only", "everything free at once"])
def test_means_and_timing_covariance_match_dense_algebra(name):
    model = MODELS[name]()
    point = typical_point(model)
    values, layout = model.packing.values(point), model.layouts[0]
    offsets, covariance, weighted = dense_solution(model, values)
    conditional = model.conditional(point)
    names, mean, found = conditional.timing(layout.pulsar.name)
    errors = np.sqrt(np.diag(found))
    assert names == tuple(layout.pulsar.timing_parameters)
    np.testing.assert_allclose(mean / errors, offsets[:5] / errors, atol=1e-7)
    np.testing.assert_allclose(
        found / np.outer(errors, errors), covariance[:5, :5] / np.outer(errors, errors), atol=1e-7
    )

    own, realisation = weighted[: len(layout.rows.values)], conditional.mean()[layout.pulsar.name]
    red = next(term for term in layout.processes if term.name == "red_noise")
    columns, count = layout.columns(red, values), len(layout.pulsar)
    expected = columns * np.asarray(red.covariance(values)) @ columns.T @ own
    np.testing.assert_allclose(realisation.signals["red_noise"], expected[:count], atol=1e-14)
    np.testing.assert_allclose(sum(realisation.signals.values()), layout.pulsar.residuals, atol=1e-18)
    whitening = layout.noise(values).colour(np.eye(len(own)))
    np.testing.assert_allclose(realisation.whitened, (whitening.T @ own)[:count], atol=1e-8)


def assert_standard_normal(draws):
    """Means and covariances, each within five of its Monte Carlo errors."""
    count, size = draws.shape
    assert np.abs(draws.mean(axis=0)).max() < 5 / np.sqrt(count)
    assert np.abs((draws.T @ draws / count - np.eye(size)) / np.sqrt(1 + np.eye(size))).max() < 5 / np.sqrt(
        count
    )


def test_draws_have_the_conditional_distribution_across_pulsars():
    model = MODELS["hd"]()
    point = typical_point(model)
    offsets, covariance, _ = dense_solution(model, model.packing.values(point))
    conditional, rng = model.conditional(point), np.random.default_rng(0)
    draws = [[each.weights["timing_model"] for each in conditional.draw(rng).values()] for _ in range(1500)]
    errors = np.sqrt(np.diag(covariance))
    lower = np.linalg.cholesky(covariance / np.outer(errors, errors))
    assert_standard_normal(np.linalg.solve(lower, ((np.reshape(draws, (1500, -1)) - offsets) / errors).T).T)


def test_latent_draws_by_conjugate_gradients_have_the_exact_distribution():
    model = MODELS["three correlations, one in some pulsars only"]()
    likelihood, x = model.likelihood, model.packing.pack(typical_point(model))
    coupling = jax.jit(lambda x: likelihood.coupling(x)[1])(x)
    precision = np.asarray(coupling.precision())
    mean = np.linalg.solve(precision, coupling.gather(coupling.projection))
    draws = jax.lax.map(lambda key: likelihood.draw_latent(key, x), jax.random.split(jax.random.key(0), 4000))
    assert_standard_normal((np.asarray(draws) - mean) @ np.linalg.cholesky(precision))
