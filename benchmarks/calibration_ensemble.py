"""Coverage of timing and noise parameters in 1,000 mock copies of J1713+0747, and what that costs.

The sampling, errors and timing model are the EPTA's, with one more jump at mid-span. The noise is that of van
Haasteren and Levin: an EQUAD of 200 ns, and red noise of 145 ns with slope 5.4, cut off near 0.03 per year.
"""

import time
from pathlib import Path

import numpy as np

import ptainfer as pt
from benchmarks.common import DATA, parser, print_table
from ptainfer.constants import YEAR
from ptainfer.report import calibration
from ptainfer.simulation.ensemble import calibrate_ensemble


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--plot", type=Path, help="where to save the plot")
    options.add_argument(
        "--no-single", action="store_true", help="skip the single analysis that it is timed against"
    )
    given = options.parse_args()
    real = pt.read_pulsar(DATA / "epta" / "J1713+0747.feather")
    step = real.toas > (real.toas.min() + real.toas.max()) / 2
    pulsar = real.replace(
        design_matrix=np.c_[real.design_matrix, step], timing_parameters=(*real.timing_parameters, "JUMP")
    )
    signals = [
        pt.TimingModel(),
        pt.WhiteNoise(efac=False, equad="tn", by=None),
        pt.Process("red_noise", pt.spectra.power_law, pt.Interpolated(61, method="fft", cutoff=3)),
    ]
    values = {"log10_tnequad": np.log10(200e-9), "red_noise_log10_A": -13.301, "red_noise_gamma": 5.4}
    model, truth = pt.Model(pulsar, signals), {f"{pulsar.name}_{key}": value for key, value in values.items()}
    datasets, sampling = (50, {"draws": 30, "warmup": 30}) if given.quick else (1000, {"draws": 2000})
    print(f"{len(pulsar)} TOAs over {np.ptp(pulsar.toas) / YEAR:.1f} yr")

    start = time.perf_counter()
    found = calibrate_ensemble(model, truth, datasets=datasets, **sampling)
    seconds = time.perf_counter() - start
    print(found)
    methods = calibration.methods(found)
    shown = [*model.parameters, *found.wls.names[:5], "JUMP"]
    rows = [[name, *(each.distances.get(name, "") for each in methods)] for name in shown]
    rows.append(["beyond the bound", *(f"{len(each.failed)} of {len(each.names)}" for each in methods)])
    print_table(["K-S distance", *(each.method for each in methods)], rows)
    if given.plot:
        calibration.figure(methods).savefig(given.plot, dpi=90)

    if not given.no_single:
        one = pt.Model(pt.simulate(model, truth, seed=1), signals)
        start = time.perf_counter()
        pt.sample(one, **sampling)
        single = time.perf_counter() - start
        print_table(
            ["ensemble, s", "one chain of equal length, s", "ratio"], [[seconds, single, seconds / single]]
        )


if __name__ == "__main__":
    main()
