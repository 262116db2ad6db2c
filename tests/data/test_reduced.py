import numpy as np
import pytest

import ptainfer as pt
from tests.toys import toy_array, toy_noise, typical_point

PULSARS = toy_array(3)
NOISE = toy_noise(PULSARS)


@pytest.fixture
def stored(tmp_path):
    pt.write_reduced(pt.presets.curn(PULSARS, NOISE, red=6, common=0).reduced(), tmp_path / "array.npz")
    return tmp_path / "array.npz"


def rewrite(path, **changes):
    arrays = dict(np.load(path)) | changes
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})


def test_a_file_gives_the_likelihood_of_the_toas_for_any_fewer_modes(stored):
    whole, reduced = (
        pt.presets.hd(each, NOISE, red=5, common=3) for each in (PULSARS, pt.read_reduced(stored))
    )
    point = typical_point(whole)
    assert reduced.parameters == whole.parameters
    np.testing.assert_allclose(
        reduced.log_likelihood(point), whole.dense_log_likelihood(point), rtol=0, atol=1e-8
    )


def test_normal_equations_alone_give_the_same_differences(stored):
    rewrite(stored, factor=None, data=None, constant=None, format_version=None)
    whole, reduced = (
        pt.presets.curn(each, NOISE, red=6, common=3) for each in (PULSARS, pt.read_reduced(stored))
    )
    gaps = [
        reduced.log_likelihood(p) - whole.dense_log_likelihood(p)
        for p in (typical_point(whole, s) for s in range(3))
    ]
    assert np.ptp(gaps) < 1e-8


def test_the_published_file_opens_despite_its_negative_eigenvalues(data):
    pulsars, arrays = pt.read_reduced(data / "ng15_67_reduced.npz"), np.load(data / "ng15_67_reduced.npz")
    assert len(pulsars) == 67
    for pulsar, gram, projection in zip(pulsars, arrays["gram"], arrays["projection"], strict=True):
        assert np.abs(pulsar.factor.T @ pulsar.factor - gram).max() < 1e-12 * np.linalg.norm(gram, 2)
        assert np.abs(pulsar.factor.T @ pulsar.data - projection).max() < 1e-6 * np.abs(projection).max()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gram": None}, "lacks gram"),
        ({"positions": np.zeros((2, 3))}, "positions has shape"),
        ({"span": np.nan}, "span holds values that are not finite"),
        ({"format_version": 99}, "newer ptainfer"),
        ({"factor": None, "gram": -np.tile(np.eye(12), (3, 1, 1))}, "positive semi-definite"),
    ],
)
def test_a_bad_file_is_named(stored, changes, message):
    rewrite(stored, **changes)
    with pytest.raises(pt.InputError, match=f"array.npz.*{message}"):
        pt.read_reduced(stored)


def test_a_truncated_file_is_named(stored):
    stored.write_bytes(stored.read_bytes()[:500])
    with pytest.raises(pt.InputError, match="array.npz: is truncated"):
        pt.read_reduced(stored)


@pytest.mark.parametrize(
    ("basis", "options", "message"),
    [
        (pt.Fourier(7), {}, "hold 6 Fourier modes"),
        (pt.Fourier(3, 1e9), {}, "hold 6 Fourier modes"),
        (pt.Fourier(3), {"chromatic": 2}, "needs the TOAs"),
    ],
)
def test_a_model_that_needs_more_says_so(stored, basis, options, message):
    with pytest.raises(pt.InputError, match=message):
        pt.Model(pt.read_reduced(stored), [pt.Process("red_noise", pt.spectra.power_law, basis, **options)])
