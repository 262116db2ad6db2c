"""How time and memory grow with the number of TOAs and of pulsars."""

import ptainfer as pt  # isort: skip  (first, for float64 and the device count)

import jax
import numpy as np

from benchmarks.common import DATA, isolated, median_time, parser, peak_memory, print_table, timed
from ptainfer.constants import DAY

MOST_MARGINAL = 120  # pulsars; the marginal HD gradient of 600 would take minutes and 13 GB


def gradient_times(build):
    """A model, seconds to its first gradient, and milliseconds for each later one."""
    function = jax.jit(jax.value_and_grad(lambda x, likelihood: likelihood(x)))
    model, building = timed(build)
    x = centre(model)
    first = timed(lambda: function(x, model.likelihood))[1]
    return building + first, 1e3 * median_time(lambda: function(x, model.likelihood), 0.5)


def centre(model):
    usual = {"efac": 1.0, "equad": -7.0, "ecorr": -7.0, "log10_A": -14.5, "gamma": 4.0}
    return np.array([next(v for k, v in usual.items() if name.endswith(k)) for name in model.parameters])


def toas(copies, free):
    """B1855+09, observed again on each of the following days."""
    one = pt.read_pulsar(DATA / "ng15" / "B1855+09.hdf5")
    fields = ("residuals", "errors", "frequencies", "design_matrix", "backends")
    many = {name: np.concatenate([getattr(one, name)] * copies) for name in fields}
    pulsar = pt.Pulsar(one.name, np.concatenate([one.toas + day * DAY for day in range(copies)]), **many)
    fixed = None if free else pt.read_noise(DATA / "ng15" / "15yr_wn_dict.json")
    times = gradient_times(lambda: pt.presets.single_pulsar(pulsar, fixed=fixed))
    return [len(pulsar), "free" if free else "fixed", *times, peak_memory()]


def pulsars(count):
    array = pt.synthetic_array(count, seed=0)
    noise = {f"{p.name}_{backend}_efac": 1.0 for p in array for backend in set(p.backends)}
    model = pt.presets.curn(array, noise)
    array = pt.simulate(model, model.packing.unpack(centre(model)), seed=0)
    row = [count, *gradient_times(lambda: pt.presets.curn(array, noise)), peak_memory()]

    @jax.jit
    def sampler_round(x, likelihood):
        """What the sampler does in place of marginalising: a draw of the latent weights, and a value."""
        return likelihood.pulsar_terms(x, latent=likelihood.draw_latent(jax.random.key(0), x)).sum()

    model = pt.presets.hd(array, noise)
    assert np.isfinite(sampler_round(x := centre(model), model.likelihood))
    row += [1e3 * median_time(lambda: sampler_round(x, model.likelihood), 0.5), peak_memory()]
    return row + (
        [gradient_times(lambda: model)[1], peak_memory()] if count <= MOST_MARGINAL else ["not run", ""]
    )


def report(quick):
    rows = [isolated(toas, copies, free) for free in (False, True) for copies in ((1,) if quick else (1, 10))]
    print_table(["TOAs", "White noise", "Set-up, s", "Value and gradient, ms", "Peak, GB"], rows)
    header = ["Pulsars", "CURN set-up, s", "CURN gradient, ms", "GB", "HD latent draw and value, ms", "GB"]
    rows = [isolated(pulsars, count) for count in ((8,) if quick else (30, 60, 120, 600))]
    print_table([*header, "Marginal HD gradient, ms", "GB"], rows)


if __name__ == "__main__":
    report(parser(__doc__).parse_args().quick)
