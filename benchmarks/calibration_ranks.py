"""Rank calibration of the samplers, on one pulsar with free white noise and on a Hellings-Downs array."""

import numpyro.distributions as dist

import ptainfer as pt
from benchmarks.common import parser
from ptainfer.simulation.ranks import calibrate_ranks

PRIORS = {"*_log10_A": dist.Uniform(-16, -13)}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--datasets", type=int, default=100)
    options.add_argument("--cases", nargs="+", default=["pulsar:auto", "pulsar:nuts", "array:auto"])
    given = options.parse_args()
    array = pt.synthetic_array(4, seed=0, years=10, cadence=60, frequencies=[1400])
    noise = {f"{pulsar.name}_band1400_efac": 1.0 for pulsar in array}
    models = {
        "pulsar": pt.presets.single_pulsar(array[0], red=5, ecorr=False, equad=None, priors=PRIORS),
        "array": pt.presets.hd(array, noise, red=4, common=3, priors=PRIORS),
    }
    for case in given.cases[:1] if given.quick else given.cases:
        name, sampler = case.split(":")
        datasets = 10 if given.quick else given.datasets
        found = calibrate_ranks(models[name], datasets=datasets, draws=100, warmup=150, sampler=sampler)
        print(f"{name}: {found} Median ESS {sorted(found.effective_sizes)[datasets // 2]:.0f}.", flush=True)


if __name__ == "__main__":
    main()
