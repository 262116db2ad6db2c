import json
import resource
import shutil
import signal
import time

import numpy as np
import numpyro.distributions as dist
import pytest

import ptainfer as pt
from ptainfer import files
from ptainfer.inference.driver.chains import Chains
from ptainfer.inference.posterior.draws import read_draws
from ptainfer.inference.posterior.mixing import bulk_ess
from tests.inference import tiny

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")

DRAWS = 600
# A fast clock makes a short run save often, and cuts it into other calls than the unbroken run's.
VICTIM = """
import sys, time
clock = time.perf_counter
time.perf_counter = lambda: 300 * clock()
import ptainfer as pt
from tests.inference import tiny
pt.sample(tiny.model(), 10**6, out=sys.argv[1], resume=True, **tiny.SETTINGS)
"""


def sample(out, draws=DRAWS, model=None, **options):
    return pt.sample(model or tiny.model(), draws, out=out, **tiny.SETTINGS | options)


def done(folder):
    """The draws that the checkpoint holds, warm-up included."""
    if not (folder / "checkpoint.npz").exists():
        return -1
    with np.load(folder / "checkpoint.npz", allow_pickle=False) as stored:
        return json.loads(stored["header"].tobytes())["done"]


def assert_same_start(tree, reference):
    count = min(each["posterior"].sizes["draw"] for each in (tree, reference))
    for group in ("posterior", "sample_stats"):
        first, second = (each[group].to_dataset().isel(draw=slice(count)) for each in (tree, reference))
        assert first.equals(second)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return folder, sample(folder)


@pytest.fixture
def finished(unbroken, tmp_path):
    """A copy of a finished run, which the test must leave as it found it."""
    folder = shutil.copytree(unbroken[0], tmp_path / "run")
    yield folder
    assert tiny.contents(folder) == tiny.contents(unbroken[0])
    assert not list(folder.glob(".partial*"))


def test_a_killed_run_holds_its_folder_until_it_dies_and_resumes_to_the_same_draws(unbroken, tmp_path):
    victim = tiny.launch("-c", VICTIM, tmp_path)
    try:
        while done(tmp_path) < 1:
            assert victim.poll() is None, victim.stdout.read()
            time.sleep(0.02)
        victim.send_signal(signal.SIGSTOP)
        with pytest.raises(pt.InputError, match="another run is writing here"):
            sample(tmp_path, resume=True)
    finally:
        victim.kill()
        tiny.wait(victim)
    assert not (tmp_path / "posterior.nc").exists()
    (tmp_path / ".partial-1-checkpoint.npz").write_bytes(b"what a kill in the middle of a save leaves")
    resumed = sample(tmp_path, resume=True)
    assert resumed["posterior"].sizes["draw"] >= DRAWS
    assert_same_start(resumed, unbroken[1])
    assert not list(tmp_path.glob(".partial*"))


def test_sigterm_saves_every_draw_and_another_node_goes_on_with_a_warning(unbroken, tmp_path, monkeypatch):
    advance, made = Chains.advance, []

    def advance_and_stop(self, states, tuning, draws):
        made.append(draws)
        if len(made) == 3:
            signal.raise_signal(signal.SIGTERM)
        return advance(self, states, tuning, draws)

    monkeypatch.setattr(Chains, "advance", advance_and_stop)
    with pytest.raises(SystemExit, match="75"):
        sample(tmp_path)
    assert len(made) == 3 and done(tmp_path) == sum(made)
    monkeypatch.setattr("ptainfer.runtime.processor", lambda: "another")
    with pytest.warns(pt.PtainferWarning, match="changed: processor.*valid, but may not be identical"):
        assert_same_start(sample(tmp_path, 50, chains=None, resume=True), unbroken[1])  # the stored 3 chains


def test_a_finished_run_is_extended_to_the_draws_of_a_longer_one(unbroken, tmp_path):
    sample(tmp_path, 50)
    sample(tmp_path, resume=True)
    stored = pt.read_posterior(tmp_path)
    assert stored["posterior"].sizes["draw"] == DRAWS
    assert_same_start(stored, unbroken[1])


def test_lagging_chains_are_tuned_again_however_the_run_is_cut(tmp_path):
    """With no warm-up, the proposals are as wide as the prior."""
    tree = sample(tmp_path / "whole", 400, warmup=0)
    before, after = np.split(read_draws(tree, tiny.model()), 2, axis=1)
    assert bulk_ess(after).min() > 3 * bulk_ess(before).min()
    for count in (150, 200, 400):
        cut = sample(tmp_path / "cut", count, warmup=0, resume=True)
    assert_same_start(cut, tree)


def test_a_result_records_what_made_it(unbroken):
    attributes = pt.read_posterior(unbroken[0]).attrs
    assert json.loads(attributes["model"]) == tiny.model().describe()
    assert attributes["seed"] == tiny.SETTINGS["seed"]
    assert {"ptainfer", "jax", "numpyro"} <= set(json.loads(attributes["versions"]))


def test_changed_data_and_settings_are_refused_by_name(finished):
    first, second = tiny.pulsars()
    nudged = second.replace(residuals=second.residuals + 1e-9 * (np.arange(len(second)) == 3))
    with pytest.raises(pt.InputError, match="different run") as error:
        sample(finished, model=tiny.model([first, nudged]), seed=6, resume=True)
    assert f"data {second.name}" in str(error.value) and "seed (5 then, 6 now)" in str(error.value)
    assert f"data {first.name}" not in str(error.value)


def test_the_width_in_which_labels_are_held_is_no_part_of_the_data(tmp_path, monkeypatch):
    """Par and tim files give wider labels than their cached copy. The first release hashed that width."""
    wide = tiny.model([each.replace(backends=each.backends.astype("U40")) for each in tiny.pulsars()])
    assert wide.describe() == tiny.model().describe()
    with monkeypatch.context() as patch:
        patch.setattr(np.strings, "str_len", lambda labels: np.array(labels.itemsize // 4))
        first = sample(tmp_path, 20, wide)
    assert json.loads(first.attrs["model"])["data"] != wide.describe()["data"]
    assert_same_start(sample(tmp_path, 30, resume=True), first)
    assert read_draws(first, tiny.model()).shape[1] == 20


def test_a_changed_prior_is_refused_by_name(finished):
    name = f"{tiny.pulsars()[0].name}_red_noise_gamma"
    with pytest.raises(pt.InputError, match="different run") as error:
        sample(finished, model=tiny.model(priors={name: dist.Uniform(1, 6)}), resume=True)
    assert f"priors {name}" in str(error.value)


def test_results_are_never_replaced_unasked(finished):
    with pytest.raises(pt.InputError, match="already holds.*--resume.*--overwrite"):
        sample(finished)


def test_a_full_disk_loses_nothing_saved(finished):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((finished / "checkpoint.npz").stat().st_size // 2, limits[1]))
    try:
        with pytest.raises(pt.InputError, match="cannot be written.*Nothing already saved was changed"):
            sample(finished, DRAWS + 50, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_damaged_checkpoint_is_named(unbroken, tmp_path):
    files.write_text(tmp_path / "notes.txt", "kept")
    (tmp_path / "checkpoint.npz").write_bytes((unbroken[0] / "checkpoint.npz").read_bytes()[:5000])
    with pytest.raises(pt.InputError, match="checkpoint.npz: is damaged"):
        sample(tmp_path, resume=True)
    assert set(tiny.contents(tmp_path)) == {"notes.txt", "checkpoint.npz"}
