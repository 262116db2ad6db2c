"""Spectra: one-sided power spectral densities of timing residuals, `psd(f, ...)`, in s²/Hz with f in Hz."""

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Uniform

from ptainfer.constants import YEAR
from ptainfer.signals.parameters import declare

LN10 = 2.302585092994046


def power_law(f: Array, log10_A: Array, gamma: Array) -> Array:
    """A² / (12π²) yr³ (f yr)^-gamma, with A the characteristic strain at 1 / yr."""
    return YEAR**3 / (12 * jnp.pi**2) * jnp.exp(2 * LN10 * log10_A - gamma * jnp.log(f * YEAR))


@declare(log10_fb=Uniform(-9.0, -7.0), delta=Uniform(0.0, 7.0), kappa=Uniform(0.01, 0.5))
def broken_power_law(
    f: Array,
    log10_A: Array,
    gamma: Array,
    log10_fb: Array,
    delta: Array | float = 0.0,
    kappa: Array | float = 0.1,
) -> Array:
    """A power law of slope gamma below the frequency fb and delta above it; kappa is the bend's width."""
    bend = jnp.logaddexp(0.0, (jnp.log(f) - LN10 * log10_fb) / kappa)
    return power_law(f, log10_A, gamma) * jnp.exp(kappa * (gamma - delta) * bend)


@declare(per_frequency=["log10_rho"], log10_rho=Uniform(-10.0, -4.0))
def free_spectrum(f: Array, log10_rho: Array) -> Array:
    """An rms of rho seconds in each frequency bin."""
    return 10 ** (2 * log10_rho) / jnp.diff(f, prepend=0.0)
