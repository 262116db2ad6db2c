"""The wideband likelihood against Enterprise's, and against one written out from PINT's matrices.

A gap is the largest error in a difference of log-likelihoods. It needs Enterprise.
"""

from functools import partial
from importlib.resources import files

import numpy as np
from enterprise.pulsar import PintPulsar
from enterprise.signals import gp_signals, parameter, selections, signal_base
from enterprise.signals.white_signals import MeasurementNoise

import ptainfer as pt
from benchmarks.common import DATA, parser, print_table
from ptainfer.data.pint_session import session
from ptainfer.signals.wideband import Wideband
from ptainfer.timing import ParTim

CLOCKS = DATA / "clock"
SOURCES = {"J1832-0836": DATA / "partim", "J1614-2230": files("pint") / "data" / "examples"}
CENTRE = {"efac": 1.1, "t2equad": -7.0, "dmefac": 1.2, "dmequad": -3.8, "A": -13.3, "gamma": 2.5}


def gap(model, peer):
    rng, results = np.random.default_rng(0), []
    for _ in range(4):
        point = {n: CENTRE[n.rpartition("_")[2]] + rng.uniform(-0.2, 0.2) for n in model.parameters}
        results.append([float(model.log_likelihood(point)), peer(point)])
    ours, theirs = np.transpose(results)
    return [float(np.ptp(ours - theirs)), float(np.ptp(ours))]


def against_enterprise(pulsar, timing, toas, doppler=False):
    """Its DM jumps are held at the par file's values, as ours are.

    It subtracts sums of (DM / error)² near 1e12, which costs it some 1e-5 in round-off. So the pulsar's
    constant DM is taken from both its measurements and its model, which changes nothing else.
    Its DM delay lacks the orbit's Doppler factor that the DMX columns have; `doppler` puts that in.
    """
    psr, free = PintPulsar(toas, timing, planets=False), parameter.Uniform(-20, 20)
    constant, psr._dm = psr.dm, 0.0
    if doppler:
        slope = sum(psr.Mmat[:, psr.fitpars.index(name)] for name in psr.dmx)[psr.iisort]
        psr._ssbfreqs = (2.41e-4 * slope) ** -0.5
    by, receivers = map(selections.Selection, (selections.by_backend, selections.by_frontend))
    wideband = gp_signals.WidebandTimingModel(free, free, free, by, receivers)
    pta = signal_base.PTA([(wideband + MeasurementNoise(free, free, by))(psr)])
    stated = (timing[name] for name in timing.params if name.startswith("DMJUMP"))
    jumps = {f"{pulsar.name}_{each.key_value[0]}_dmjump": each.value - constant for each in stated}
    model = pt.Model(pulsar, [pt.TimingModel(), pt.WhiteNoise(), Wideband()])
    return gap(model, lambda point: pta.get_lnlikelihood(point | jumps))


def against_pint(pulsar, timing, toas):
    """With DM noise, and with DM jumps fitted. PINT lays its basis over times at the observatory."""
    from pint.models.noise_model import PLDMNoise

    pulsar = pulsar.replace(toas=toas.get_tdb_seconds(dtype=np.float64))
    process = pt.Process("dm_gp", pt.spectra.power_law, pt.Fourier(10), chromatic=2)
    signals = [pt.TimingModel(), pt.WhiteNoise(), Wideband(dmequad=False, jumps="fe"), process]
    model = pt.Model(pulsar, signals, {k: v for k, v in pulsar.noise.items() if "dmefac" not in k})
    for name in (each for each in timing.params if each.startswith("DMJUMP")):
        timing[name].frozen = False
    vars(timing.components["DispersionDMX"]).pop("dmx_toas_selector", None)
    design = np.asarray(timing.wideband_designmatrix(toas)[0], float)
    dms = (toas.get_dms() - timing.total_dm(toas)).value
    timing.add_component(noise := PLDMNoise(), validate=False)
    noise.TNDMC.value = 10

    def peer(point):
        noise.TNDMAMP.value, noise.TNDMGAM.value = (
            point[f"{pulsar.name}_dm_gp_{k}"] for k in ("log10_A", "gamma")
        )
        for each in (timing[name] for name in timing.params if name.startswith("DMEFAC")):
            each.value = point[f"{pulsar.name}_{each.key_value[0]}_dmefac"]
        sigma = np.r_[
            timing.scaled_toa_uncertainty(toas).to_value("s"), timing.scaled_dm_uncertainty(toas).value
        ]
        columns = noise.get_wideband_noise_basis(toas) * np.sqrt(noise.get_noise_weights(toas))
        system = np.array(np.c_[design, columns, np.r_[pulsar.residuals, dms]] / sigma[:, None], float)
        priors = np.eye(system.shape[1])[design.shape[1] : -1]
        diagonal = np.abs(np.diag(np.linalg.qr(np.vstack([system, priors]), mode="r")))
        return -np.log(sigma).sum() - np.log(diagonal[:-1]).sum() - diagonal[-1] ** 2 / 2

    return gap(model, peer)


def main():
    peers = {"PINT": against_pint, "Enterprise": against_enterprise}
    peers["Enterprise, with the Doppler factor"] = partial(against_enterprise, doppler=True)
    for name, folder in list(SOURCES.items())[: 1 if parser(__doc__).parse_args().quick else None]:
        par, tim = (folder / f"{name}_NANOGrav_12yv3.wb.{ending}" for ending in ("gls.par", "tim"))
        source = ParTim(par, tim, ephem="DE440", clock_dir=CLOCKS, cache=False)
        pulsar = source.pulsar
        for peer, compare in peers.items():
            with session(CLOCKS):
                source._ephemeris.load(par)
                found = compare(pulsar, source._model()[0], source._shared["toas"])
            print_table([name, "Gap", "Spread"], [[peer, *found]])


if __name__ == "__main__":
    main()
