"""Covariances from noise models: at given values, at those that a file states, or at the MAP point."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ptainfer.constants import YEAR
from ptainfer.data.noise import NoiseFile, is_white
from ptainfer.data.pulsar import Pulsar
from ptainfer.errors import InputError, listing
from ptainfer.inference.optimise import fit_map
from ptainfer.likelihoods.layout import Layout
from ptainfer.linalg.epochs import EpochCovariance, find_epochs
from ptainfer.linalg.roots import root
from ptainfer.model import Model, Params
from ptainfer.signals.bases import Fourier, FourierGrid, evaluate
from ptainfer.signals.parameters import USUAL_PRIORS
from ptainfer.signals.process import Process
from ptainfer.signals.signal import Signal, Values
from ptainfer.signals.spectra import power_law
from ptainfer.signals.timing_model import TimingModel
from ptainfer.signals.white import LOG10_PRIOR, WhiteNoise
from ptainfer.signals.wideband import Wideband, is_wideband
from ptainfer.timing.covariance import Covariance, LowRank, independent
from ptainfer.timing.system import System

MODES = 30
DM_NOISE = ("_dmefac", "_log10_dmequad")
# A Fourier basis over the span alone is periodic, so it cannot drift, and F0 would seem far too well known.
OVERSAMPLING = 2
UNWRAPPED = 0.6  # the share of a Fourier basis's period over which it predicts beyond the TOAs
ABSENT = -30.0  # log10 of an EQUAD or ECORR that adds nothing in float64
# The power laws that a file may state: each one's chromatic index, and the name of its count of modes.
POWER_LAWS = {"red_noise": (0, "red_components"), "dm_gp": (2, "dm_gp_components")}


def model_covariance(model: Model, params: Params | None = None) -> Covariance:
    """The covariance of a one-pulsar model's white noise and processes, at these free values.

    The model's delays are subtracted in a fit. Its timing priors play no part; `posterior` uses those.
    """
    layout = only_layout(model)
    values, count = model.packing.values(params or {}), len(layout.pulsar)  # type: ignore[arg-type]
    if layout.wideband is not None:
        if layout.wideband.jumps:
            raise InputError(
                f"{layout.pulsar.label}: least squares takes DMJUMPs only from the par file. Use `posterior`."
            )
        count += len(layout.wideband.measured)
    noise = layout.noise(values)
    roots = {term.name: np.asarray(root(term.covariance(values))) for term in layout.processes}
    if not all(np.isfinite(each).all() for each in [noise.variance, noise.epoch_variance, *roots.values()]):
        raise InputError(
            f"{layout.pulsar.label}: the covariance is not finite at this point. Check the values."
        )
    factors = [_scaled(layout.columns(term, values)[:count], roots[term.name]) for term in layout.processes]
    return LowRank(
        EpochCovariance(noise.variance[:count], noise.epoch[:count], noise.epoch_variance),
        np.hstack(factors) if factors else None,
        description=" + ".join(["white noise", *roots]),
        parameters={
            name: np.asarray(value).tolist() for name, value in values.items() if np.any(value != ABSENT)
        },
        delay=sum((layout.delay(term, values)[:count] for term in layout.delays), np.zeros(count)),
        **_timing_noise(layout, values, roots),
    )


def map_covariance(pulsar: Pulsar | Model, *, seed: int = 0) -> Covariance:
    """The covariance at the MAP point of a one-pulsar model; for a pulsar, of its `noise_model`."""
    model = pulsar if isinstance(pulsar, Model) else noise_model(pulsar)
    only_layout(model)
    if not model.parameters:
        return model_covariance(model)
    covariance = model_covariance(model, fit_map(model, seed=seed).params)
    return replace(covariance, description=f"{covariance.description}, at the MAP point")


def stated_covariance(pulsar: Pulsar, noise: Params | None = None, *, correlated: bool = True) -> Covariance:
    """The covariance that some noise values state, with nothing fitted.

    Args:
        noise: EFAC, EQUAD and ECORR by backend, and power laws `red_noise` and `dm_gp`; every backend
            needs an entry. The default is what the pulsar's par file states, or the white noise in its
            Feather file, where a backend with no entry keeps its errors.
        correlated: False leaves out all but EFAC and EQUAD.
    """
    values = _file_values(pulsar, correlated) if noise is None else _own(pulsar, noise)
    if not correlated:
        values = {name: value for name, value in values.items() if is_white(name) and "ecorr" not in name}
    if not values:
        return LowRank(independent(pulsar.errors**2), description="the TOAs' own errors")
    defaults = {"efac": 1.0, "log10_t2equad": ABSENT, "log10_tnequad": ABSENT, "log10_ecorr": ABSENT}
    white: list[Signal] = [WhiteNoise(ecorr=True), WhiteNoise(efac=False, equad="tn")]
    if not any(name.endswith("ecorr") for name in values):
        white[0] = WhiteNoise()
        del defaults["log10_ecorr"]
    if is_wideband(pulsar):
        white.append(Wideband())
        defaults |= {"dmefac": 1.0, "log10_dmequad": ABSENT}
        values = _dm_noise(pulsar) | values
    prefixes = ["_".join(filter(None, (pulsar.name, backend))) for backend in np.unique(pulsar.backends)]
    fixed = {f"{prefix}_{kind}": value for prefix in prefixes for kind, value in defaults.items()}
    used = {name: value for name, value in values.items() if name in fixed or not is_white(name)}
    model = Model(pulsar, [*white, *_power_laws(pulsar, values)], fixed | used)
    covariance = model_covariance(model)
    origin = getattr(noise, "source", "") or (pulsar.source if noise is None else "")
    return replace(
        covariance,
        description=f"{covariance.description}, as stated" + (f" in {origin}" if origin else ""),
        parameters=values,
    )


def noise_model(
    pulsar: Pulsar,
    noise: Params | None = None,
    *,
    red: int = MODES,
    dm: int = 0,
    timing_model: TimingModel | None = None,
) -> Model:
    """White noise by backend and power laws, with whatever `noise` states about this pulsar held fixed.

    `red` and `dm` are the highest frequencies, in cycles per span; frequencies are half a cycle apart.
    """
    values = {} if noise is None else _own(pulsar, noise)
    equad: Any = "t2"
    ecorr = bool((find_epochs(pulsar.toas, np.unique(pulsar.backends, return_inverse=True)[1]) >= 0).any())
    if held := any(map(is_white, values)):
        equad = next((kind for kind in ("t2", "tn") if any(f"_{kind}equad" in name for name in values)), None)
        ecorr = any(name.endswith("ecorr") for name in values)
    dm = dm or MODES * (f"{pulsar.name}_dm_gp_log10_A" in values)
    fixed = (_dm_noise(pulsar) if held else {}) | values
    if not is_wideband(pulsar):
        fixed = {name: value for name, value in fixed.items() if not name.endswith(DM_NOISE)}
    if not red:
        fixed = {name: value for name, value in fixed.items() if "_red_noise_" not in name}
    settings = NoiseFile(fixed, getattr(noise, "source", "")) if held else fixed
    processes = [("red_noise", red), ("dm_gp", dm)]
    signals = [timing_model or TimingModel(), WhiteNoise(equad=equad, ecorr=ecorr)]
    if is_wideband(pulsar):
        dmefac, dmequad = (not held or any(name.endswith(kind) for name in fixed) for kind in DM_NOISE)
        signals.append(Wideband(dmefac=dmefac, dmequad=dmequad))
    span = OVERSAMPLING * float(np.ptp(pulsar.toas))
    signals += [_power_law(n, Fourier(OVERSAMPLING * m, span or "array")) for n, m in processes if m]
    free = {f"log10_{equad}equad": equad, "log10_ecorr": ecorr} | {f"{n}_log10_A": m for n, m in processes}
    kinds = [kind for kind in free if free[kind] and not any(name.endswith(kind) for name in fixed)]
    return Model(pulsar, signals, settings, _wide_priors(pulsar, kinds))


def _dm_noise(pulsar: Pulsar) -> dict[str, Any]:
    return {name: value for name, value in pulsar.noise.items() if name.endswith(DM_NOISE)}


def _wide_priors(pulsar: Pulsar, kinds: list[str]) -> dict[str, dist.Distribution]:
    """The usual priors suit millisecond pulsars. Raise each upper bound that a noisier pulsar could reach."""
    system = System(pulsar, LowRank(independent(pulsar.errors**2), description="white"))
    rms = np.sqrt(np.sum(system.misfit[: len(pulsar)] ** 2) / np.sum(pulsar.errors**-2.0))
    priors = {}
    for kind in kinds:
        usual, reach = (USUAL_PRIORS["log10_A"], 100 / YEAR) if kind.endswith("_A") else (LOG10_PRIOR, 3.0)
        if reach * rms > 10**usual.high:
            priors[f"*_{kind}"] = dist.Uniform(usual.low, np.ceil(np.log10(reach * rms)))
    return priors


def only_layout(model: Model) -> Layout:
    """The layout of a model of one pulsar with TOAs."""
    if not isinstance(model, Model) or len(model.pulsars) != 1 or not isinstance(model.pulsars[0], Pulsar):
        raise InputError(f"A timing fit needs a Model of one pulsar with its TOAs, not {model!r}. Build one.")
    return model.layouts[0]


def _file_values(pulsar: Pulsar, correlated: bool) -> dict[str, Any]:
    """Only a par file's processes are taken: the conventions of those in a Feather file are not known."""
    if "unusable_noise" not in pulsar.metadata:
        return dict(pulsar.noise)
    unusable = [line for line in pulsar.metadata["unusable_noise"] if correlated or "ECORR" not in line]
    if unusable := unusable + (pulsar.metadata["other_noise"] if correlated else []):
        raise InputError(
            f"{pulsar.label}: its noise model has parts that cannot be used here ({listing(unusable, 3)}). "
            "Fit the noise instead, or give a noise file."
        )
    laws = {name: value for name, value in pulsar.metadata.items() if name.endswith(("_log10_A", "_gamma"))}
    return {**pulsar.noise, **laws}


def _own(pulsar: Pulsar, noise: Params) -> dict[str, Any]:
    """This pulsar's entries, which must cover every backend if they give any white noise."""
    origin = getattr(noise, "source", "") or "`noise`"
    values = {name: value for name, value in noise.items() if name.startswith(f"{pulsar.name}_")}
    if not values:
        raise InputError(f"{origin}: has no entry for {pulsar.name}. `ptainfer noise` makes a file that has.")
    laws = {f"{pulsar.name}_{law}_{argument}" for law in POWER_LAWS for argument in ("log10_A", "gamma")}
    if unknown := [name for name in values if not is_white(name) and name not in laws]:
        raise InputError(
            f"{origin}: {listing(unknown, 3)} is neither white noise nor a red_noise or dm_gp power law. "
            "Remove it, or build the Model in Python and use model_covariance."
        )
    white = [name for name in values if is_white(name)]
    starts = {backend: f"{pulsar.name}_{backend}_" for backend in np.unique(pulsar.backends) if backend}
    if white and (bare := [b for b, start in starts.items() if not any(n.startswith(start) for n in white)]):
        raise InputError(
            f"{origin}: has no entry for backend {listing(bare)} of {pulsar.name}. Add its EFAC."
        )
    present = tuple(starts.values()) if all(pulsar.backends) else ("",)
    return {name: value for name, value in values.items() if name in laws or name.startswith(present)}


def _power_law(name: str, basis: Fourier) -> Signal:
    return Process(name, power_law, basis, chromatic=POWER_LAWS[name][0])


def _power_laws(pulsar: Pulsar, values: Mapping[str, Any]) -> list[Signal]:
    return [
        _power_law(name, Fourier(pulsar.metadata.get(f"{pulsar.name}_{count}") or MODES))
        for name, (_, count) in POWER_LAWS.items()
        if f"{pulsar.name}_{name}_log10_A" in values
    ]


def _scaled(columns: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return columns * factor if factor.ndim == 1 else columns @ factor


def _timing_noise(layout: Layout, values: Values, roots: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The `spectrum` and `elsewhere` of the processes that are achromatic and act on every TOA."""
    terms = [term for term in layout.processes if term.scale is None and term.mask is None]
    if not terms:
        return {}
    toas = layout.pulsar.toas  # type: ignore[union-attr]

    def factor(times: np.ndarray) -> np.ndarray:
        return np.hstack([_scaled(term.grid.columns(times), roots[term.name]) for term in terms])

    def elsewhere(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        periods = [1 / term.grid.frequencies[0] for term in terms if isinstance(term.grid, FourierGrid)]
        if periods and np.ptp(np.r_[times, toas]) > max(np.ptp(toas), UNWRAPPED * min(periods)) * (1 + 1e-6):
            raise InputError(
                f"{layout.pulsar.label}: a Fourier basis repeats beyond its span, "
                "so it cannot predict there. Use "
                "estimate_covariance, or a basis whose span is well over that of the TOAs and these times."
            )
        there = factor(times)
        return factor(toas) @ there.T, (there**2).sum(axis=1)

    def spectrum(frequencies: np.ndarray) -> np.ndarray:
        given = [{argument: values[name] for argument, name in t.parameters.items()} for t in terms]
        return np.sum(
            [evaluate(t.process.spectrum, frequencies, v) for t, v in zip(terms, given, strict=True)], 0
        )

    smooth = all(np.ndim(values[name]) == 0 for term in terms for name in term.parameters.values())
    return {"elsewhere": elsewhere, "spectrum": spectrum if smooth else None}
