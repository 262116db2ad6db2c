import numpy as np
import pytest
from scipy.stats import kstest

from ptainfer.constants import YEAR
from ptainfer.errors import InputError
from ptainfer.simulation.arrays import synthetic_array


def test_a_large_array_is_isotropic_and_extends_a_small_one():
    pulsars = synthetic_array(300, seed=0, years=2)
    assert len({pulsar.name for pulsar in pulsars}) == 300
    for axis in np.array([pulsar.position for pulsar in pulsars]).T:
        assert kstest(axis, "uniform", (-1, 2)).pvalue > 1e-4
    np.testing.assert_array_equal(synthetic_array(2, seed=0, years=2)[1].toas, pulsars[1].toas)


def test_the_sampling_is_as_asked():
    [pulsar] = synthetic_array(1, seed=0, years=10, cadence=36.525, error=2e-7, frequencies=[430], channels=4)
    assert (len(pulsar), len(set(pulsar.toas)), set(pulsar.backends)) == (404, 101, {"band430"})
    assert np.ptp(pulsar.toas) == pytest.approx(10 * YEAR)
    assert pulsar.frequencies.mean() == pytest.approx(430) and np.all(pulsar.errors == 2e-7)


@pytest.mark.parametrize(
    "options", [{"count": 0}, {"years": -1}, {"cadence": 5000}, {"error": (0, 1e-6)}, {"frequencies": []}]
)
def test_an_impossible_array_is_explained(options):
    with pytest.raises(InputError, match=next(iter(options))):
        synthetic_array(**{"count": 2, "seed": 0} | options)
