"""The benchmarks' models in Discovery and in Enterprise, as functions of ptainfer's packed parameters."""

from types import SimpleNamespace

import jax
import numpy as np

from ptainfer import runtime

# Under jaxlib 0.10 Discovery's batched factorisations can deadlock a pool of two threads, so it gets more.
DISCOVERY_ENVIRONMENT = {"PJRT_NPROC": str(max(runtime.cores(), 4))}


def as_peer(pulsar):
    """The attributes that both peers read, in time order."""
    order = np.argsort(pulsar.toas, kind="stable")
    names = {"toas": "toas", "residuals": "residuals", "toaerrs": "errors", "freqs": "frequencies"}
    names |= {"backend_flags": "backends", "Mmat": "design_matrix"}
    arrays = {theirs: getattr(pulsar, ours)[order] for theirs, ours in names.items()}
    return SimpleNamespace(name=pulsar.name, pos=pulsar.position, flags={}, **arrays)


def discovery_pulsar(peer, noise, ecorr="kernel", more=()):
    """White noise and timing model. ECORR is a "kernel" (Sherman-Morrison) or a "basis"."""
    import discovery as ds

    white = [ds.makenoise_measurement(peer, noise, ecorr=ecorr == "kernel", enterprise=True)]
    if ecorr == "basis":
        white.append(ds.makegp_ecorr(peer, noise, enterprise=True))
    return ds.PulsarLikelihood([peer.residuals, *white, ds.makegp_timing(peer, svd=True), *more])


def discovery(kind, pulsars, noise, names, ecorr):
    """For arrays: `ArrayLikelihood`, with one basis for red noise and CURN, and vector parameters."""
    import discovery as ds

    peers = [as_peer(pulsar) for pulsar in pulsars]
    span = ds.getspan(peers)
    if kind == "white":
        red = ds.makegp_fourier(peers[0], ds.powerlaw, 30, T=span, name="red_noise")
        likelihood = discovery_pulsar(peers[0], {}, ecorr, [red]).logL
        return lambda x: likelihood(dict(zip(names, x, strict=True)))

    singles = [discovery_pulsar(peer, noise, ecorr) for peer in peers]
    if kind == "curn":
        common, spectrum, background = ["crn_log10_A", "crn_gamma"], ds.makepowerlaw_crn(14), None
    else:
        common, spectrum = ["gw_log10_A", "gw_gamma"], ds.powerlaw
        background = ds.makeglobalgp_fourier(peers, ds.powerlaw, ds.hd_orf, 14, span, name="gw")
    red = ds.makecommongp_fourier(peers, spectrum, 30, span, common=common, vector=True, name="red_noise")
    likelihood = ds.ArrayLikelihood(singles, commongp=red, globalgp=background).logL
    places = {theirs: names.index(theirs.replace("crn", "gw")) for theirs in common}
    for argument in ("log10_A", "gamma"):
        own = [names.index(f"{peer.name}_red_noise_{argument}") for peer in peers]
        places[f"red_noise_{argument}({len(peers)})"] = np.array(own)
    return lambda x: likelihood({name: jax.numpy.asarray(x)[place] for name, place in places.items()})


def enterprise(kind, pulsars, noise, names):
    """With the marginalising timing model, its fastest form."""
    from enterprise.signals import gp_signals, parameter, selections, signal_base, utils, white_signals

    peers = [as_peer(pulsar) for pulsar in pulsars]
    span = np.ptp(np.concatenate([peer.toas for peer in peers]))
    backends = selections.Selection(selections.by_backend)

    def white():
        return parameter.Uniform(-20, 20) if kind == "white" else parameter.Constant()

    def power_law(prefix=None):
        free = {name: parameter.Uniform(-20, 20) for name in ("log10_A", "gamma")}
        return utils.powerlaw(**({k: v(f"{prefix}_{k}") for k, v in free.items()} if prefix else free))

    model = (
        gp_signals.TimingModel(use_svd=True)
        if kind == "white"
        else gp_signals.MarginalizingTimingModel(use_svd=True)
    )
    model += white_signals.MeasurementNoise(efac=white(), log10_t2equad=white(), selection=backends)
    model += white_signals.EcorrKernelNoise(log10_ecorr=white(), selection=backends)
    model += gp_signals.FourierBasisGP(power_law(), components=30, Tspan=span, name="red_noise")
    if kind == "curn":
        model += gp_signals.FourierBasisGP(power_law("gw"), components=14, Tspan=span, name="gw")
    if kind == "hd":
        model += gp_signals.FourierBasisCommonGP(
            power_law("gw"), utils.hd_orf(), components=14, Tspan=span, name="gw"
        )
    array = signal_base.PTA([model(peer) for peer in peers])
    if kind != "white":
        array.set_default_params(noise)
    return lambda x: array.get_lnlikelihood(dict(zip(names, x, strict=True)))
