"""Differentiable Bayesian inference for pulsar timing.

Names are imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import Any

from ptainfer import runtime

__version__ = "0.1.0"

runtime.configure()
runtime.finish_lazy_imports()

_MODULES = {
    "chromatic": "signals.chromatic",
    "delays": "signals.delays",
    "correlations": "signals.correlations",
    "post_fit": "signals.post_fit",
    "presets": "presets",
    "timing": "timing",
    "spectra": "signals.spectra",
}
_NAMES = {
    "errors": ["InputError", "PtainferWarning"],
    "data.pulsar": ["Pulsar"],
    "data.read": ["read_pulsar", "read_pulsars"],
    "data.noise": ["read_noise", "write_noise"],
    "data.reduced": ["read_reduced", "write_reduced"],
    "signals.bases": ["Fourier"],
    "signals.delay": ["Delay"],
    "signals.parameters": ["declare"],
    "signals.process": ["Process"],
    "signals.timing_model": ["TimingModel"],
    "signals.white": ["WhiteNoise"],
    "signals.interpolated": ["Interpolated"],
    "signals.sinc": ["Sinc"],
    "signals.kernels": ["time_domain", "with_kernel"],
    "signals.outliers": ["Outliers"],
    "signals.wideband": ["Wideband"],
    "model": ["Model"],
    "inference.hierarchical": ["Hierarchical", "outlier_probabilities"],
    "inference.evidence": ["bayes_factor", "savage_dickey"],
    "inference.limits": ["upper_limit"],
    "detection.optimal": ["optimal_statistic"],
    "detection.continuous": ["fe_statistic", "fp_statistic"],
    "simulation.ensemble": ["calibrate_ensemble"],
    "simulation.ranks": ["calibrate_ranks"],
    "data.feather": ["write_feather"],
    "simulation.arrays": ["synthetic_array"],
    "simulation.simulate": ["simulate", "simulate_residuals"],
    "inference.resolution": ["check_resolution"],
    "inference.optimise": ["fit_map"],
    "inference.results": ["convergence", "read_posterior", "summary"],
    "inference.sampling": ["sample"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    runtime.finish_lazy_imports()
    if name in _MODULES:
        return import_module(f"ptainfer.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"ptainfer.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'ptainfer' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
