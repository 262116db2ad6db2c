"""The standard models, each a few lines of the public API.

`red`, `dm` and `common` are a number of Fourier modes, or any basis; 0 leaves the process out.
`extra` adds signals, such as a continuous wave. Wideband pulsars get the signal `Wideband`.
"""

import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, Literal

import numpyro.distributions as dist

from ptainfer.data.noise import is_white
from ptainfer.data.pulsar import Pulsar
from ptainfer.errors import InputError, listing
from ptainfer.model import Model, Params, as_pulsars
from ptainfer.signals import chromatic, correlations
from ptainfer.signals.bases import Basis, Fourier
from ptainfer.signals.delay import Delay
from ptainfer.signals.delays import exponential_dip
from ptainfer.signals.parameters import declare
from ptainfer.signals.process import Process
from ptainfer.signals.registry import overridden
from ptainfer.signals.signal import AnyPulsar, Signal, with_toas
from ptainfer.signals.spectra import power_law
from ptainfer.signals.timing_model import TimingModel
from ptainfer.signals.white import WhiteNoise
from ptainfer.signals.wideband import Wideband, is_wideband

Priors = Mapping[str, dist.Distribution] | None

BACKGROUNDS = {"curn": correlations.uncorrelated, "hd": correlations.hellings_downs}


def _power_law(name: str, basis: int | Basis, **options: Any) -> list[Signal]:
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
    extra: Iterable[Signal] = (),
    fixed: Params | None = None,
    priors: Priors = None,
) -> Model:
    """One pulsar's noise: EFAC, EQUAD and ECORR per backend, `red_noise`, and `dm_gp` if `dm` is given."""
    processes = _power_law("red_noise", red) + _power_law("dm_gp", dm, chromatic=2)
    signals = [TimingModel(), WhiteNoise(equad=equad, ecorr=ecorr), *processes, *extra]
    pulsars = as_pulsars(psr)
    return Model(
        pulsars, signals + [Wideband(pulsars=p.name) for p in _undeclared(pulsars, signals)], fixed, priors
    )


def curn(
    psrs: Iterable[AnyPulsar],
    noise: Params | None = None,
    red: int | Basis = 30,
    common: int | Basis = 14,
    *,
    extra: Iterable[Signal] = (),
    fixed: Params | None = None,
    priors: Priors = None,
) -> Model:
    """Fixed white noise, each pulsar's `red_noise`, and `gw`, of one spectrum but uncorrelated."""
    signals = [*_power_law("red_noise", red), *_background("curn", common), *extra]
    return with_fixed_noise(psrs, signals, noise, fixed=fixed, priors=priors)


def hd(
    psrs: Iterable[AnyPulsar],
    noise: Params | None = None,
    red: int | Basis = 30,
    common: int | Basis = 14,
    *,
    extra: Iterable[Signal] = (),
    fixed: Params | None = None,
    priors: Priors = None,
) -> Model:
    """The same as `curn`, with Hellings-Downs correlations in `gw`."""
    signals = [*_power_law("red_noise", red), *_background("hd", common), *extra]
    return with_fixed_noise(psrs, signals, noise, fixed=fixed, priors=priors)


def epta(
    psrs: Iterable[AnyPulsar],
    noise: Params | None = None,
    common: int | Basis = 9,
    *,
    background: Literal["curn", "hd"] | None = "curn",
    dip: bool = True,
    temponest: bool = False,
    extra: Iterable[Signal] = (),
    fixed: Params | None = None,
    priors: Priors = None,
) -> Model:
    """Each pulsar's own model, as its EPTA Feather file states it, with fixed white noise.

    The file gives the modes of `red_noise`, `dm_gp` and `chrom_gp` (index 4), each on the pulsar's own span.

    Args:
        background: the correlations of `gw`, which is on the array's span; None leaves it out.
        dip: include each exponential `dip` that the file lists, with its index and its range of dates.
        temponest: give `dm_gp` TempoNest's normalisation, in which the files state their amplitudes.
    """
    if background is not None and background not in BACKGROUNDS:
        raise InputError(f'epta: background is {background!r}. Choose "curn", "hd" or None.')
    pulsars = [with_toas(each, "the EPTA preset") for each in as_pulsars(psrs)]
    signals = [*(_background(background, common) if background else []), *extra]
    for pulsar in pulsars:
        signals += _own_processes(pulsar, temponest) + (_own_dips(pulsar) if dip else [])
    return with_fixed_noise(pulsars, signals, noise, fixed=fixed, priors=priors)


def _background(kind: str, basis: int | Basis) -> list[Signal]:
    return _power_law("gw", basis, correlation=BACKGROUNDS[kind])


def _own_processes(pulsar: Pulsar, temponest: bool) -> list[Signal]:
    dispersion = chromatic.temponest_dm if temponest else 2
    signals = []
    for name, stated, scale in (
        ("red_noise", "red", 0),
        ("dm_gp", "dm_gp", dispersion),
        ("chrom_gp", "chrom", 4),
    ):
        key = f"{pulsar.name}_{stated}_components"
        modes = pulsar.metadata.get(key, "absent") or 0
        if isinstance(modes, str) or not (modes >= 0 and float(modes).is_integer()):
            raise InputError(
                f"{pulsar.label}: the EPTA preset needs a number of modes, or null, as {key!r} in the file's "
                f"noise dictionary, where it is {modes}. Add it to `pulsar.metadata`, or use another preset."
            )
        if modes:
            signals += _power_law(name, Fourier(int(modes), "pulsar"), chromatic=scale, pulsars=pulsar.name)
    return signals


def _own_dips(pulsar: Pulsar) -> list[Signal]:
    """Those whose dates the file has under names like J1713+0747_expd-1.0_57490_57530_t0."""
    pattern = re.escape(pulsar.name) + r"_expd-(\d+\.?\d*)_(\d+)_(\d+)_t0"
    found = [map(float, match.groups()) for key in pulsar.metadata if (match := re.fullmatch(pattern, key))]
    dips = sorted((first, last, index) for index, first, last in found)
    return [
        Delay(
            f"dip_{n}" if len(dips) > 1 else "dip",
            declare(t0=dist.Uniform(first, last))(partial(exponential_dip, idx=index)),
            pulsars=pulsar.name,
        )
        for n, (first, last, index) in enumerate(dips, start=1)
    ]


def _undeclared(pulsars: Iterable[AnyPulsar], signals: Iterable[Signal]) -> list[AnyPulsar]:
    """The wideband pulsars to which none of these signals gives their DMs."""
    given = [signal for signal in signals if isinstance(signal, Wideband)]
    return [p for p in pulsars if is_wideband(p) and not any(signal.applies_to(p) for signal in given)]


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
    EQUAD and whether there are ECORR, DMEFAC and DMEQUAD, and must cover every backend.
    """
    pulsars, signals = as_pulsars(psrs), list(signals)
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
        if _undeclared([pulsar], signals):
            dmefac, dmequad = (any(key.endswith(kind) for key in own) for kind in ("dmefac", "dmequad"))
            signals.append(Wideband(dmefac=dmefac, dmequad=dmequad, pulsars=pulsar.name))
    white = [
        WhiteNoise(equad=equad, ecorr=ecorr, pulsars=names if len(kinds) > 1 else None)
        for (equad, ecorr), names in kinds.items()
    ]
    source = getattr(noise, "source", "") or "The white noise"
    settings = overridden(values, source, fixed or {}, priors or {})
    model = Model(pulsars, [TimingModel(), *white, *signals], settings, priors)
    free = [name for name in model.parameters if is_white(name)]
    if missing := [name for name in free if not any(fnmatchcase(name, key) for key in priors or {})]:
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
