"""The likelihoods against Enterprise's, on real data."""

import json
from functools import cache

import numpy as np
import pytest

import ptainfer as pt

CASES = ["single_B1855", "single_J0605", "single_dm_J1909", "curn_10", "hd_10", "curn_60", "hd_60"]
read = cache(pt.read_pulsar)


@pytest.fixture(scope="module")
def cases(data):
    yield json.loads((data.parent / "reference" / "likelihoods.json").read_text())
    read.cache_clear()


def test_every_case_is_listed(cases):
    assert sorted(cases) == sorted(CASES)


@pytest.mark.parametrize("name", CASES)
def test_differences_agree_with_enterprise(data, cases, name):
    case = cases[name]
    pulsars = [read(data / file) for file in case["files"]]
    noise = pt.read_noise(data / "ng15" / "15yr_wn_dict.json")
    model = {
        "single": lambda: pt.presets.single_pulsar(pulsars[0]),
        "single_dm": lambda: pt.presets.single_pulsar(pulsars[0], dm=100, ecorr=False),
        "curn": lambda: pt.presets.curn(pulsars, noise),
        "hd": lambda: pt.presets.hd(pulsars, noise),
    }[case["model"]]()
    assert sorted(model.parameters) == sorted(case["points"][0])
    values = np.array([model.log_likelihood(point) for point in case["points"]])
    print(name, "largest difference", np.abs(values - values[0] - case["delta"]).max())
    np.testing.assert_allclose(values - values[0], case["delta"], rtol=0, atol=1e-5)
