"""`demo`, `reduce` and `gwb`, as a user runs them."""

import json

import numpy as np

import ptainfer as pt
from ptainfer.analyses import demo
from tests.inference import tiny


def test_the_demo_recovers_what_it_injected(tmp_path, capsys):
    assert (
        tiny.command("demo", "--out", tmp_path, "--draws", 100, "--warmup", 100) == 3
    )  # too few to converge
    assert "truth" in capsys.readouterr().out and "data:image/png" in (tmp_path / "report.html").read_text()
    found = pt.summary(pt.read_posterior(tmp_path))
    for name, truth in demo.BACKGROUND.items():
        assert abs(found[name]["mean"] - truth) < 3 * found[name]["sd"]
    assert found["gw_log10_A"]["sd"] < 0.3


def test_reduced_statistics_stand_for_their_pulsars(data, tmp_path):
    paths = [data / "ng15" / f"{name}.hdf5" for name in ("J0557+1551", "J0605+3757", "J1012-4235")]
    noise, reduced = data / "ng15" / "15yr_wn_dict.json", tmp_path / "reduced.npz"
    assert tiny.command("reduce", *paths, "--noise", noise, "--out", reduced, "--modes", 5) == 0
    assert tiny.command("reduce", *paths, "--noise", noise, "--out", reduced) == 2
    whole = pt.presets.hd(pt.read_pulsars(paths), pt.read_noise(noise), red=5, common=3)
    small = pt.presets.hd(pt.read_reduced(reduced), red=5, common=3)
    points = [whole.draw_prior(seed=seed) for seed in range(3)]
    steps = [np.diff([model.log_likelihood(point) for point in points]) for model in (whole, small)]
    np.testing.assert_allclose(*steps, atol=1e-6)

    short = "--red", 5, "--common", 3, "--gamma", 4.3333, "--draws", 20, "--warmup", 20
    assert tiny.command("gwb", reduced, "--orf", "curn", "--out", tmp_path / "out", *short) == 3
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert not summary["converged"] and set(summary["parameters"]) == set(small.parameters) - {"gw_gamma"}
