"""The standard models, each a few lines of the public API.

`red`, `dm` and `common` are a number of Fourier modes, or any basis; 0 leaves the process out.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpyro.distributions as dist

from ptainfer.data.noise import NoiseFile, is_white
from ptainfer.data.pulsar import Pulsar
from ptainfer.errors import InputError, listing
from ptainfer.model import Model, Params, as_pulsars
from ptainfer.signals import correlations
from ptainfer.signals.bases import Basis, Fourier
from ptainfer.signals.process import Process
from ptainfer.signals.signal import AnyPulsar, Signal
from ptainfer.signals.spectra import power_law
from ptainfer.signals.timing_model import TimingModel
from ptainfer.signals.white import WhiteNoise

Priors = Mapping[str, dist.Distribution] | None


def _power_law(name: str, basis: int | Basis, **options: Any) -> list[Process]:
    if not basis:
        return []
    return [Process(name, power_law, basis if isinstance(basis, Basis) else Fourier(basis), **options)]


def single_pulsar(
    psr: Pulsar,
    red: int | Basis = 30,
    dm: int | Basis = 0,
    ecorr: bool = True,
    *,
    equad: Literal["t2", "tn"] | None = "t2",
    fixed: Params | None = None,
    priors: Priors = None,
) -> Model:
    """One pulsar's noise: EFAC, EQUAD and ECORR per backend, `red_noise`, and `dm_gp` if `dm` is given."""
    processes = _power_law("red_noise", red) + _power_law("dm_gp", dm, chromatic=2)
    return Model(psr, [TimingModel(), WhiteNoise(equad=equad, ecorr=ecorr), *processes], fixed, priors)


def curn(
    psrs: Iterable[AnyPulsar],
    noise: Params | None = None,
    red: int | Basis = 30,
    common: int | Basis = 14,
    *,
    fixed: Params | None = None,
    priors: Priors = None,
) -> Model:
    """Fixed white noise, each pulsar's `red_noise`, and `gw`, of one spectrum but uncorrelated."""
    return _background(psrs, noise, red, common, correlations.uncorrelated, fixed, priors)


def hd(
    psrs: Iterable[AnyPulsar],
    noise: Params | None = None,
    red: int | Basis = 30,
    common: int | Basis = 14,
    *,
    fixed: Params | None = None,
    priors: Priors = None,
) -> Model:
    """The same as `curn`, with Hellings-Downs correlations in `gw`."""
    return _background(psrs, noise, red, common, correlations.hellings_downs, fixed, priors)


def _background(
    psrs: Iterable[AnyPulsar],
    noise: Params | None,
    red: int | Basis,
    common: int | Basis,
    correlation: correlations.Correlation,
    fixed: Params | None,
    priors: Priors,
) -> Model:
    processes = _power_law("red_noise", red) + _power_law("gw", common, correlation=correlation)
    return with_fixed_noise(psrs, processes, noise, fixed=fixed, priors=priors)


def with_fixed_noise(
    psrs: Iterable[AnyPulsar],
    signals: Iterable[Signal],
    noise: Params | None = None,
    *,
    fixed: Params | None = None,
    priors: Priors = None,
) -> Model:
    """A model of these signals, a timing model, and white noise fixed from `noise` or the pulsars' own files.

    Only the white-noise entries of `noise` are used. They decide, pulsar by pulsar, the convention of
    EQUAD and whether there is ECORR, and must cover every backend.
    """
    pulsars = as_pulsars(psrs)
    values: dict[str, float] = {}
    kinds: dict[tuple[Any, bool], list[str]] = {}
    origins = {}
    for pulsar in (each for each in pulsars if isinstance(each, Pulsar)):
        origins[pulsar.name] = pulsar.label if noise is None else getattr(noise, "source", "") or "`noise`"
        own = _own_noise(pulsar, pulsar.noise if noise is None else noise)
        if not own:
            raise InputError(
                f"{origins[pulsar.name]}: has no white noise for {pulsar.name}. Give a noise file that has "
                "(--noise); `ptainfer noise` makes one."
            )
        equad = next(
            (kind for kind in ("t2", "tn") if any(key.endswith(f"{kind}equad") for key in own)), None
        )
        kinds.setdefault((equad, any(key.endswith("ecorr") for key in own)), []).append(pulsar.name)
        values |= own
    white = [
        WhiteNoise(equad=equad, ecorr=ecorr, pulsars=names if len(kinds) > 1 else None)
        for (equad, ecorr), names in kinds.items()
    ]
    values = {name: value for name, value in values.items() if name not in (priors or {})}
    settings = NoiseFile(values | dict(fixed or {}), source=getattr(noise, "source", "") or "The white noise")
    model = Model(pulsars, [TimingModel(), *white, *signals], settings, priors)
    if missing := [name for name in model.parameters if is_white(name) and name not in (priors or {})]:
        raise InputError(
            f"{origins[str(model.packing.free[missing[0]].pulsar)]}: has no entry for {listing(missing)}. "
            "Add them (`ptainfer noise` estimates them), or give them priors to leave them free."
        )
    return model


def _own_noise(pulsar: Pulsar, noise: Params) -> dict[str, float]:
    """This pulsar's white-noise entries, less those of backends that its data do not have."""
    prefix = f"{pulsar.name}_"
    own = {
        k: v for k, v in noise.items() if k.startswith(prefix) and (is_white(k) or k.endswith("_log10_equad"))
    }
    starts = tuple(f"{prefix}{backend}_" if backend else prefix for backend in set(pulsar.backends))
    present = {key: value for key, value in own.items() if key.startswith(starts)}
    return present or own
