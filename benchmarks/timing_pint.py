"""Timing fits beside PINT's own: agreement and speed, and a par/tim pair against its HDF5 file."""

import tempfile
from pathlib import Path

import numpy as np

import ptainfer as pt
from benchmarks.common import DATA, median_time, parser, print_table, timed
from ptainfer import timing
from ptainfer.data.pint_session import session

CLOCKS = DATA / "clock"
PAIRS = {
    "B1855+09": ("B1855+09_PINT_20220301.nb.par", "B1855+09_PINT_20220301.nb.tim"),
    "J0030+0451": ("J0030+0451_NANOGrav_9yv1.gls.par", "J0030+0451_NANOGrav_9yv1.tim"),
}


def pint_fit(files):
    """One iteration of PINT's GLS fitter on the TOAs that `files` has loaded, and its seconds."""
    with session(CLOCKS):
        from pint.fitter import GLSFitter

        files._ephemeris.load(files.par)
        fitter = GLSFitter(files._shared["toas"], files._model()[0])
        return fitter.model, timed(lambda: fitter.fit_toas(maxiter=1))[1]


def against_pint(files, budget):
    psr = files.pulsar
    model, pint_seconds = pint_fit(files)
    fit = timing.gls(psr, timing.stated_covariance(psr))
    names = fit.parameters[1:]
    values = [(np.longdouble(str(fit.values[n])) - model[n].value) / fit.uncertainties[n] for n in names]
    errors = [fit.uncertainties[n] / model[n].uncertainty_value - 1 for n in names]
    rows = [["Largest difference in a value, in sigma", float(np.abs(values).max())]]
    rows.append(["Largest relative difference in an error", float(np.abs(errors).max())])
    print_table([f"{psr.name}: GLS against PINT's", ""], rows)

    plain = median_time(lambda: timing.gls(psr, timing.stated_covariance(psr)), budget)
    rows = [["PINT's GLSFitter, one iteration", pint_seconds, pint_seconds / plain], ["GLS", plain, 1.0]]
    for loss in ("huber", "bisquare", "welsch"):
        seconds = median_time(
            lambda loss=loss: timing.gls(psr, timing.stated_covariance(psr), robust=loss), budget
        )
        rows.append([f"GLS, {loss}", seconds, seconds / plain])
    with session(CLOCKS):
        files._ephemeris.load(files.par)
        seconds = timed(lambda: model.designmatrix(files._shared["toas"]))[1]
    rows.append(["PINT's design matrix alone, which is part of our loading", seconds, seconds / plain])
    print_table(["Fit, with its covariance built", "Seconds", "Over GLS"], rows)


def refit(files):
    final, _ = timing.converge(files, timing.stated_covariance)
    with tempfile.TemporaryDirectory() as folder:
        final.write_par(Path(folder) / "fitted.par")
        again = timing.ParTim(Path(folder) / "fitted.par", files.tim, clock_dir=CLOCKS, cache=False)
        again._shared = files._shared  # spares a second load of the same TOAs
        fit = timing.gls(again.pulsar, timing.stated_covariance(again.pulsar))
    steps = np.abs(fit.offsets) / list(fit.uncertainties.values())
    print_table(["Refit of the written par file", ""], [["Largest step, in sigma", steps[1:].max()]])


def against_hdf5(ours):
    """Likelihood differences between points near the par file's noise, and the cause of their gap."""
    theirs = pt.read_pulsar(DATA / "ng15" / f"{ours.name}.hdf5")
    centre = {**ours.noise, **{k: v for k, v in ours.metadata.items() if "_red_noise_" in k}}
    generator = np.random.default_rng(0)
    points = [
        {k: v + generator.normal(0, 0.03 if k.endswith("efac") else 0.3) for k, v in centre.items()}
        for _ in range(8)
    ]

    def differences(psr):
        model = pt.presets.single_pulsar(psr)
        values = np.array([model.log_likelihood(point) for point in points])
        return values[1:] - values[0]

    reference, gap = differences(theirs), ours.residuals - theirs.residuals
    cases = {"par and tim": ours, "with the HDF5 file's residuals": ours.replace(residuals=theirs.residuals)}
    rows = [[name, np.abs(differences(psr) - reference).max()] for name, psr in cases.items()]
    print_table(
        [f"ln L differences of up to {np.abs(reference).max():.0f}", "Largest gap to the HDF5 file"], rows
    )
    phase = 2 * np.pi * np.outer(ours.toas / 86400 / float(ours.timing_values["PB"]), [1, 3])
    orbit = np.column_stack([np.ones(len(ours)), np.sin(phase), np.cos(phase)])
    weights = np.linalg.lstsq(orbit, gap)[0]
    print(
        f"The residuals differ by {1e9 * gap.std():.2g} ns rms: "
        f"{1e9 * np.hypot(*weights[2::2]):.2g} ns at three"
    )
    print(f"times the orbital frequency, {1e9 * np.hypot(*weights[1::2]):.2g} ns at that frequency itself,")
    print(f"and {1e9 * np.std(gap - orbit @ weights):.2g} ns rms besides.")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--hdf5", action="store_true", help="only the comparison with the HDF5 file")
    arguments = options.parse_args()
    par, tim = (DATA / "partim" / name for name in PAIRS["J0030+0451" if arguments.quick else "B1855+09"])
    if arguments.hdf5:
        against_hdf5(pt.read_pulsar(par, tim, clock_dir=CLOCKS))
    else:
        loaded = timing.ParTim(par, tim, ephem="DE440", clock_dir=CLOCKS, cache=False)
        rows = [["Through PINT", timed(lambda: loaded.pulsar)[1]]]
        print_table(["Loading", "Seconds"], rows)
        against_pint(loaded, 0.2 if arguments.quick else 2.0)
        refit(loaded)
