"""Sampling one model on many data sets, with one compilation."""

import time
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from ptainfer import runtime
from ptainfer.inference import diagnostics
from ptainfer.inference.chains import Chains
from ptainfer.inference.checkpoint import Run
from ptainfer.inference.choice import choose
from ptainfer.inference.runner import Runner
from ptainfer.model import Model


def sample_each(
    models: Iterable[tuple[Model, int]],
    draws: int,
    chains: int,
    sampler: str,
    warmup: int | None,
    device: str | None,
) -> Iterator[Float[np.ndarray, "chain draw size"]]:
    """The packed draws that `sample` makes for each model and seed. Models may differ only in residuals."""
    pool = None
    for model, seed in models:
        driver = choose(sampler, model)
        settings = {"seed": seed, "warmup": driver.warmup if warmup is None else warmup}
        pool = pool or Chains(driver, chains, settings["warmup"], device)
        pool.load(driver)
        with runtime.threads(pool.threads):
            positions, tuning = driver.start(seed, chains)
            run = Run(pool.init(seed, positions, tuning), tuning)
            runner = Runner(pool, run, settings, lambda *_: None, time.perf_counter())
            runner.warm_up()
            variables = runner.draw(draws)[0]
        yield diagnostics.entries({name: variables[name] for name in model.parameters})[1]
