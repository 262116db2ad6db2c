"""Small pulsars and models for tests, and checks that many tests share."""

import jax
import numpy as np

import ptainfer as pt
from ptainfer.constants import DAY, YEAR


def toy_pulsar(seed, epochs=20, channels=2, error=1e-6, years=10, **changes):
    """Two backends, epochs of several TOAs, a five-column timing model, and rows in no order."""
    rng = np.random.default_rng(seed)
    count = epochs * channels
    times = np.repeat(53000 * DAY + rng.uniform(0, years * YEAR, epochs), channels) + rng.uniform(
        0, 0.5, count
    )
    backends = np.repeat(np.where(np.arange(epochs) % 2, "A", "B"), channels)
    errors = error * rng.uniform(0.5, 2, count)
    phase = (times - times.mean()) / YEAR
    order, position = rng.permutation(count), rng.normal(size=3)
    per_toa = {
        "toas": times,
        "residuals": errors * rng.normal(size=count) + 2e-6 * np.sin(1.7 * phase + seed),
        "errors": errors,
        "frequencies": rng.uniform(600, 2000, count),
        "design_matrix": np.c_[np.vander(phase, 3), np.sin(2 * np.pi * phase), 1e9 * (backends == "A")],
        "backends": backends,
    }
    fields = {name: values[order] for name, values in per_toa.items()}
    fields |= {"flags": {"band": np.where(fields["frequencies"] > 1200, "high", "low")}}
    return pt.Pulsar(
        f"J{seed:04d}+0000", **(fields | {"position": position / np.linalg.norm(position)} | changes)
    )


def toy_array(count, **options):
    return [toy_pulsar(seed, **options) for seed in range(count)]


def toy_noise(pulsars):
    kinds = {"efac": 1.1, "log10_t2equad": -6.5, "log10_ecorr": -6.3}
    return {
        f"{p.name}_{backend}_{kind}": value
        for p in pulsars
        for backend in "AB"
        for kind, value in kinds.items()
    }


def typical_point(model, seed=0):
    """A point at which every parameter matters."""
    rng = np.random.default_rng(seed)
    ranges = {"efac": (0.8, 1.3), "equad": (-6.6, -5.8), "ecorr": (-6.6, -5.8), "log10_A": (-13.5, -12.8)}
    ranges |= {"log10_rho": (-6.8, -5.8), "log10_fb": (-8.4, -8.0), "gamma": (2, 4.5)}
    point = {}
    for name, parameter in model.packing.free.items():
        low, high = next((bounds for ending, bounds in ranges.items() if name.endswith(ending)), (0.3, 0.6))
        point[name] = rng.uniform(low, high, parameter.shape)
    return point


def check_against_dense(model, point):
    """The value and the gradient, compiled together, against the dense oracle and its finite differences."""
    value, gradient = jax.jit(jax.value_and_grad(model.log_likelihood))(point)
    np.testing.assert_allclose(value, model.dense_log_likelihood(point), rtol=0, atol=1e-8)
    x, slope, step = model.packing.pack(point), model.packing.pack(gradient), 1e-5
    assert np.all(np.abs(slope) > 1e-9), "a declared parameter does not move the likelihood"
    for direction in np.random.default_rng(0).normal(size=(3, len(x))):
        above, below = (
            model.dense_log_likelihood(model.packing.unpack(x + s * direction)) for s in (step, -step)
        )
        np.testing.assert_allclose(slope @ direction, (above - below) / (2 * step), rtol=1e-6, atol=1e-5)
