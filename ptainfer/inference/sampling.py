"""`sample`: warm up, draw, save on the way, and go on until converged if asked."""

import math
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from ptainfer import files, runtime
from ptainfer.errors import InputError, require_whole, warn
from ptainfer.files import CHECKPOINT, POSTERIOR, PathLike
from ptainfer.inference import results
from ptainfer.inference.chains import Chains
from ptainfer.inference.checkpoint import Run
from ptainfer.inference.choice import choose
from ptainfer.inference.diagnostics import USUAL_ESS, USUAL_RHAT, Convergence
from ptainfer.inference.runner import Runner, progress_report
from ptainfer.model import Model


def sample(
    model: Model,
    draws: int = 1000,
    chains: int = 2,
    seed: int = 0,
    sampler: str = "auto",
    out: PathLike | None = None,
    *,
    warmup: int | None = None,
    ess: float | None = None,
    rhat: float = USUAL_RHAT,
    max_draws: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = True,
) -> xr.DataTree:
    """Draw from a model's posterior. A run that ends unconverged warns, and `convergence` tells why.

    Args:
        draws: per chain, after warm-up.
        sampler: "auto" uses the model's structure; "nuts" is plain NumPyro NUTS; "hierarchical" samples
            one pulsar's weights too, as "auto" does where there are `Outliers`. All are exact.
        out: a folder for `posterior.nc` and the checkpoint.
        warmup: draws per chain in which the sampler adapts; by default what suits it.
        ess: go on past `draws` until every parameter has this bulk ESS, and an R-hat of at most `rhat`.
        max_draws: give up at this many per chain; 20 times `draws` by default.
        resume: continue or extend the run in `out`, to the very draws that an unbroken run would make.
        overwrite: replace the results in `out`.
        device: "cpu" or "gpu"; by default JAX's choice.
        progress: show a progress bar and the verdict on standard error.
    """
    _check_options(draws, chains, seed, warmup, ess, rhat, max_draws)
    if resume and (out is None or overwrite):
        raise InputError("Resuming needs the folder of the run (--out), and cannot go with --overwrite.")
    began, driver = time.perf_counter(), choose(sampler, model)
    settings: dict[str, Any] = {
        "sampler": sampler,
        "seed": seed,
        "warmup": driver.warmup if warmup is None else warmup,
    }
    with ExitStack() as stack:
        leader = jax.process_index() == 0
        if out is not None and leader:
            resuming = resume and (Path(out) / CHECKPOINT).exists()
            stack.enter_context(files.claim(out, [POSTERIOR, CHECKPOINT], overwrite or resuming))
            if overwrite:
                stack.enter_context(files.replacing(out, [POSTERIOR, CHECKPOINT]))
        report = stack.enter_context(progress_report(progress and leader))
        pool = Chains(driver, chains, settings["warmup"], device)
        stack.enter_context(runtime.threads(pool.threads))
        positions, tuning = driver.start(seed, chains)
        run = Run(pool.init(seed, positions, tuning), tuning)
        runner = Runner(pool, run, settings, report, began)
        if out is not None:
            runner.attach(Path(out) / CHECKPOINT, resume)
        runner.warm_up()

        cap = max(draws, 20 * draws if max_draws is None else max_draws) if ess else draws
        goal = draws
        while True:
            variables, statistics = runner.draw(goal)
            verdict = Convergence.of(variables, statistics, ess or USUAL_ESS, rhat)
            if verdict.mixed or goal >= cap:
                if runner.drawn == goal:
                    break
                goal = runner.drawn  # a resumed run never gives back less than it had
            else:
                growth = np.clip(1.1 * verdict.target_ess / max(verdict.ess, 1), 1.3, 2)
                goal = min(cap, math.ceil(goal * growth))

        attributes = settings | {
            "model": model.describe(),
            "target_ess": verdict.target_ess,
            "target_rhat": rhat,
        }
        attributes |= {f"{stage}_seconds": seconds for stage, seconds in runner.run.seconds.items()}
        attributes |= {"converged": int(verdict.converged), "verdict": str(verdict)}
        tree = results.to_tree(driver.groups(variables, statistics), attributes)
        if out is not None and leader:
            results.write_posterior(tree, Path(out) / POSTERIOR)
    if not verdict.converged:
        warn(str(verdict))
    elif progress and leader:
        print(verdict, file=sys.stderr)
    return tree


def _check_options(
    draws: int,
    chains: int,
    seed: int,
    warmup: int | None,
    ess: float | None,
    rhat: float,
    cap: int | None,
) -> None:
    require_whole(1, draws=draws, chains=chains, max_draws=1 if cap is None else cap)
    require_whole(0, seed=seed, warmup=0 if warmup is None else warmup)
    if not (rhat > 1 and (ess is None or ess > 0)):
        raise InputError(
            f"The targets are ess={ess} and rhat={rhat}. Give an ESS above 0 and an R-hat above 1."
        )
