"""Least-squares power spectra of unevenly sampled residuals."""

from typing import Any, NamedTuple

import numpy as np

from ptainfer.data.pulsar import Pulsar
from ptainfer.errors import InputError
from ptainfer.timing.covariance import Covariance, LowRank, as_covariance, independent
from ptainfer.timing.fits import check_pulsar, wls
from ptainfer.timing.system import System

MOST_FREQUENCIES = 128
BLOCK = 64  # frequencies fitted at a time, which bounds the memory
SESSION = 0.5 * 86400  # seconds within which TOAs count as one sample of the time series
ABSORBED = 1e-6  # the share of a sinusoid's norm, left by the timing model, that counts as none


class Spectrum(NamedTuple):
    """A one-sided power spectral density in s²/Hz, at frequencies in Hz; NaN where it cannot be measured."""

    frequencies: np.ndarray
    power: np.ndarray


class Sinusoids(NamedTuple):
    """What a sine and a cosine at each frequency, fitted on their own beside the timing model, find."""

    squared_amplitude: np.ndarray
    drop: np.ndarray  # in chi², which has two degrees of freedom if the covariance is right


def cholesky_spectrum(
    pulsar: Pulsar, covariance: Covariance | np.ndarray, frequencies: Any = None
) -> Spectrum:
    """T (a² + b²) / 2, where a sin + b cos is fitted with the timing model by generalised least squares.

    Whitening stops steep red noise from leaking upwards, even if the covariance is only roughly right.
    Frequencies that the timing model nearly absorbs, such as 1 / yr, show its lost sensitivity as a peak.

    Args:
        frequencies: in Hz; the default is k / T, up to half the number of observing sessions.
    """
    check_pulsar(pulsar)
    frequencies = frequencies_for(pulsar, frequencies)
    found = fit_sinusoids(System(pulsar, as_covariance(pulsar, covariance)), frequencies)
    return Spectrum(frequencies, np.ptp(pulsar.toas) / 2 * found.squared_amplitude)


def lomb_scargle(pulsar: Pulsar, frequencies: Any = None, *, weighted: bool = False) -> Spectrum:
    """The periodogram of the residuals of `wls`, with a floating mean, on the scale of `cholesky_spectrum`.

    `weighted` uses the TOAs' errors, as Zechmeister and Kürster do. Either form leaks: no slope is steeper than -2.
    """
    residuals, frequencies = wls(pulsar).residuals, frequencies_for(pulsar, frequencies)
    variance = pulsar.errors**2 if weighted else np.full(len(pulsar), np.mean(pulsar.errors**2))
    series = Pulsar(
        pulsar.name, pulsar.toas, residuals, pulsar.errors, design_matrix=np.ones((len(pulsar), 1))
    )
    found = fit_sinusoids(System(series, LowRank(independent(variance), description="white")), frequencies)
    return Spectrum(frequencies, white_level(pulsar.toas, variance) * found.drop / 2)


def white_level(toas: np.ndarray, variance: np.ndarray) -> float:
    """The one-sided spectrum of independent noise: 2 T / Σ sigma⁻²."""
    return float(2 * np.ptp(toas) / np.sum(1 / variance))


def frequencies_for(pulsar: Pulsar, given: Any = None) -> np.ndarray:
    """The given frequencies, checked, or the default ones."""
    span = np.ptp(pulsar.toas)
    if span == 0:
        raise InputError(f"{pulsar.label}: its TOAs span no time, so they have no spectrum. Add TOAs.")
    if given is None:
        sessions = 1 + np.sum(np.diff(np.sort(pulsar.toas)) > min(SESSION, span / len(pulsar) / 2))
        return np.arange(1, np.clip((sessions - 1) // 2, 1, MOST_FREQUENCIES) + 1) / span
    frequencies = np.atleast_1d(np.asarray(given, dtype=float))
    if (
        frequencies.ndim != 1
        or not frequencies.size
        or not np.all((frequencies > 0) & (frequencies < np.inf))
    ):
        raise InputError(
            f"{pulsar.label}: give the spectrum's frequencies as a list of positive numbers, in Hz."
        )
    return frequencies


def fit_sinusoids(system: System, frequencies: np.ndarray) -> Sinusoids:
    """Fit each frequency in turn."""
    parts = []
    for first in range(0, len(frequencies), BLOCK):
        columns = system.sinusoids(frequencies[first : first + BLOCK])
        whole = (columns**2).sum(axis=0).reshape(-1, 2).sum(axis=1)
        pairs = (columns - system.basis @ (system.basis.T @ columns)).T.reshape(-1, 2, len(columns))
        sizes, axes = np.linalg.eigh(pairs @ pairs.swapaxes(1, 2))
        sizes[sizes < ABSORBED**2 * whole[:, None]] = np.nan
        along = np.einsum("fij,fi->fj", axes, pairs @ system.misfit)
        parts.append([((along / sizes) ** 2).sum(axis=1), (along**2 / sizes).sum(axis=1)])
    return Sinusoids(*np.concatenate(parts, axis=1))
