import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ptainfer as pt
from ptainfer.data.flags import Flags, backends_of
from ptainfer.data.phase import check_phase_connection

TOAS = 86400.0 * np.linspace(55000, 56000, 6)
BASE = {
    "name": "J0000+0000",
    "toas": TOAS,
    "residuals": 1e-6 * np.sin(np.arange(6)),
    "errors": np.full(6, 1e-6),
}


def spoilt(values, row, value):
    values = np.array(values, dtype=float)
    values[row] = value
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"errors": spoilt(BASE["errors"], 4, 0)}, "errors must be finite and positive, unlike row 4"),
        (
            {"residuals": spoilt(BASE["residuals"], [1, 3], np.nan)},
            "residuals must be finite, unlike row 1, 3",
        ),
        ({"residuals": np.ma.masked_array(BASE["residuals"], np.arange(6) == 2)}, "row 2"),
        ({"toas": spoilt(TOAS, 0, np.inf)}, "toas must be finite"),
        (
            {"design_matrix": spoilt(np.ones((6, 2)), (5, 1), np.nan)},
            "design_matrix must be finite, unlike row 5",
        ),
        ({"frequencies": spoilt(np.ones(6), 2, 0)}, "frequencies must be positive"),
        ({"residuals": np.zeros(5)}, r"residuals has shape \(5,\)"),
        ({"residuals": None}, "residuals has shape"),
        ({"design_matrix": np.ones(6)}, "design_matrix has shape"),
        ({"toas": [], "residuals": [], "errors": []}, "at least one TOA"),
        ({"errors": list("abcdef")}, "array of numbers"),
        ({"backends": ["a"]}, "one label per TOA"),
        ({"flags": {"f": ["a"]}}, "flag 'f'"),
        ({"design_matrix": np.ones((6, 2)), "timing_parameters": ["A", "A"]}, "its own name"),
        ({"position": [0, 0, 0]}, "position"),
        ({"name": ""}, "name"),
        ({"spin_period": -1}, "spin_period"),
        ({"distance": 1.0}, "distance"),
        ({"dm_residuals": np.zeros(6)}, "both"),
        ({"toas": TOAS / 86400}, "MJDs"),
        ({"errors": np.ones(6)}, "microseconds"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(pt.InputError, match=message):
        pt.Pulsar(**BASE | change)


def test_doubtful_units_warn_and_toy_problems_pass(recwarn):
    pt.Pulsar("toy", np.linspace(2000, 6000, 6), np.ones(6), np.ones(6))
    assert not recwarn
    with pytest.warns(pt.PtainferWarning, match="microseconds"):
        pt.Pulsar(**BASE | {"errors": np.ones(6), "residuals": np.ones(6)})


def test_arrays_are_copies_that_cannot_change():
    residuals, backends = BASE["residuals"].copy(), np.array(["a"] * 6)
    view = residuals.view()
    view.flags.writeable = False
    psr = pt.Pulsar(
        **BASE | {"residuals": view}, backends=backends, flags={"f": backends}, position=[0, 3, 4]
    )
    residuals[:], backends[:] = 1, "b"
    assert np.array_equal(psr.residuals, BASE["residuals"])
    assert set(psr.backends) == set(psr.flags["f"]) == {"a"}
    assert np.allclose(psr.position, [0, 0.6, 0.8])
    with pytest.raises(ValueError, match="read-only"):
        psr.residuals[0] = 1


@given(st.lists(st.integers(0, 5), min_size=1, max_size=8))
def test_select_cuts_every_array_alike(rows):
    number = np.arange(6.0)
    vectors = np.outer(number, np.ones(3))
    psr = pt.Pulsar(
        **BASE,
        frequencies=spoilt(number + 1, 0, np.inf),
        backends=list("abcdeé"),
        flags={"f": list("abcdeé")},
        sun_positions=vectors,
        dm_residuals=spoilt(number, 1, np.nan),
        dm_errors=spoilt(number + 1, 1, np.nan),
        dm_design_matrix=vectors,
    )
    cut = psr.select(rows)
    for name, whole in vars(psr).items():
        if isinstance(whole, np.ndarray):
            np.testing.assert_array_equal(getattr(cut, name), whole[rows])
    assert list(cut.flags["f"]) == list(cut.backends)


def test_select_refuses_a_mask_of_the_wrong_length():
    with pytest.raises(pt.InputError, match="one boolean per TOA"):
        pt.Pulsar(**BASE).select([True, False])


def test_backends_follow_the_order_of_flags():
    flags = Flags(
        {"group": ["G", "", "", ""], "f": ["f", "F", "", ""], "fe": ["x"] * 4, "be": ["y", "y", "y", ""]}
    )
    assert list(backends_of(flags, 4)) == ["G", "F", "x_y", ""]


def with_phases(turns):
    toas = 86400.0 * (55000 + 14 * np.arange(len(turns)))
    return pt.Pulsar("P", toas, 5e-3 * (turns - np.round(turns)), 1e-6, spin_period=5e-3)


@pytest.mark.parametrize("drift", [0.004, 0.02, 0.14, 0.3, 0.47])
def test_a_drift_of_any_speed_loses_phase(drift):
    with pytest.raises(pt.InputError, match="phase connection is lost"):
        check_phase_connection(with_phases(drift * np.arange(200)))


def test_outliers_and_a_drift_within_the_period_keep_phase():
    generator = np.random.default_rng(0)
    outliers = np.where(generator.random(2000) < 0.1, generator.uniform(-0.5, 0.5, 2000), 0)
    assert check_phase_connection(with_phases(outliers)) is None
    assert check_phase_connection(with_phases(np.linspace(-0.45, 0.45, 200))) is None
