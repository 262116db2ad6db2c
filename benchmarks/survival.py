"""Kill runs at random moments, resume them, and compare their draws with an unbroken run's.

A run is killed and resumed until it finishes; then another begins, until all the kills are made. After
SIGTERM a run must exit with its own status. On other cores it must say so and keep the draws that it had, and
its later draws may differ, within their Monte Carlo error.
"""

import json
import multiprocessing
import os
import signal
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ptainfer as pt
from benchmarks.common import parser, print_table
from ptainfer.runtime import settings, stopping

WARMUP, DRAWS = 1000, 1500
MODELS = ("common", "red", "outliers")  # for NUTS with jumps, jumps alone, and the hierarchical sampler


def work(folder: Path, name: str, cores: int) -> None:
    """Start or resume the run of one of the `MODELS`, as a command would, and note its warnings."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    os.environ["PTAINFER_CORES"] = str(cores)
    jax.config.update("jax_num_cpu_devices", settings.cpu_devices(cores))
    with folder.with_suffix(".log").open("a") as log, stopping.watch():
        warnings.showwarning = lambda message, *_: print(message, file=log, flush=True)  # a kill may follow
        sample(folder, name)


def sample(folder: Path, name: str) -> None:
    from ptainfer.inference.driver import runner  # this starts JAX, so it waits for the number of devices

    runner.SAVE_SECONDS = 0.0  # these runs take seconds, so they need many more checkpoints than usual
    rng = np.random.default_rng(0)
    psrs = [
        psr.replace(residuals=psr.errors * rng.normal(size=len(psr)) + 1e-6 * np.sin(psr.toas / 3e7))
        for psr in pt.synthetic_array(3, seed=0, years=8, cadence=90, frequencies=[1400])
    ]
    signals = [pt.TimingModel(), pt.Process("red_noise", pt.spectra.power_law, pt.Fourier(3))]
    if name == "common":
        signals.append(pt.Process("gw", pt.spectra.power_law, pt.Fourier(2), pt.correlations.uncorrelated))
    model = pt.Model(psrs[0], [*signals, pt.Outliers()]) if name == "outliers" else pt.Model(psrs, signals)
    pt.sample(model, DRAWS, out=folder, warmup=WARMUP, resume=True, progress=False)


def saved(folder: Path) -> int | None:
    """The draws in the checkpoint, warm-up included."""
    if not (folder / "checkpoint.npz").exists():
        return None
    with np.load(folder / "checkpoint.npz") as stored:
        return json.loads(stored["header"].tobytes())["done"]


def attempt(folder: Path, name: str, cores: int, number: int, rng: np.random.Generator | None) -> bool:
    """Run to the end, or with `rng` send this signal during the start-up or the draws. True if it stopped."""
    process = multiprocessing.get_context("forkserver").Process(target=work, args=(folder, name, cores))
    before = saved(folder) or 0
    process.start()
    if rng is not None:
        target = before + rng.integers(1, 500) if rng.random() < 0.8 else 0
        while process.is_alive() and (saved(folder) or 0) < target:
            time.sleep(0.02)
        process.join(rng.uniform(0, 0.1) if target else rng.uniform(1, 3))
        if process.is_alive():
            os.kill(process.pid, number)
    process.join()
    if process.exitcode not in (0, stopping.STATUS if number == signal.SIGTERM else -number):
        raise SystemExit(f"The run in {folder} ended with status {process.exitcode}.")
    if (saved(folder) or 0) < before:
        raise SystemExit(f"The run in {folder} lost draws.")
    return process.exitcode != 0


def judge(folder: Path, unbroken: Any, moved: bool) -> str:
    """How a finished run compares. A failure is in capitals."""
    tree = pt.read_posterior(folder)
    if moved and "number of cores" not in folder.with_suffix(".log").read_text():
        return "NO WARNING OF OTHER CORES"
    if all(tree[group].to_dataset().equals(unbroken[group].to_dataset()) for group in unbroken.children):
        return "identical"
    score = max(
        abs(a["mean"] - b["mean"]) / np.sqrt(a["sd"] ** 2 / a["ess"] + b["sd"] ** 2 / b["ess"])
        for a, b in zip(pt.summary(tree).values(), pt.summary(unbroken).values(), strict=True)
    )
    return f"means within {score:.1f} standard errors" if moved and score < 4.5 else "DIFFERENT"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--model", choices=MODELS, default=MODELS[0])
    options.add_argument("--signal", choices=("KILL", "TERM"), default="KILL")
    options.add_argument("--change-cores", action="store_true", help="take all cores and one core by turns")
    options.add_argument("--kills", type=int, default=20)
    arguments = options.parse_args()
    wanted, number = 2 if arguments.quick else arguments.kills, signal.Signals[f"SIG{arguments.signal}"]
    counts = [pt.runtime.cores(), 1 if arguments.change_cores else pt.runtime.cores()]
    rng, rows, kills = np.random.default_rng(0), [], 0
    multiprocessing.set_forkserver_preload(["ptainfer", "numpyro", "optax", "xarray", "arviz_stats.base"])
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{scratch}/compiled")
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        attempt(Path(scratch, "unbroken"), arguments.model, counts[0], number, None)
        unbroken = pt.read_posterior(Path(scratch, "unbroken"))
        while kills < wanted:
            folder, moments, cores = Path(scratch, str(len(rows))), [], counts[0]
            while attempt(folder, arguments.model, cores, number, rng if kills < wanted else None):
                kills += 1
                moments.append(saved(folder))
                cores = counts[len(set(moments) - {None}) % 2]  # another once there is more to resume
            moved = counts[0] != counts[1] and any(moments)
            rows.append((len(moments), ", ".join(map(str, moments)), judge(folder, unbroken, moved)))
            print(*rows[-1], sep="; ", flush=True)
    print_table(("Kills", f"Draws saved at each ({WARMUP} warm-up, then {DRAWS})", "Result"), rows)
    if any(row[-1].isupper() for row in rows):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
