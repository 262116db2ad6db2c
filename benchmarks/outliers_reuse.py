"""Sampling many data sets of one shape with one compiled sampler, since compiling takes longer than a run."""

import time

from ptainfer import runtime
from ptainfer.inference import results
from ptainfer.inference.chains import Chains
from ptainfer.inference.checkpoint import Run
from ptainfer.inference.hierarchical import likelihood_of
from ptainfer.inference.hierarchical_kernel import JointPosterior
from ptainfer.inference.hierarchical_samplers import HierarchicalSampler
from ptainfer.inference.runner import Runner


class Reused:
    """What `sample` does, for models that differ from the first only in their residuals and fixed values."""

    def __init__(self, model, chains, warmup):
        self.sampler, self.warmup = HierarchicalSampler(model), warmup
        self.pool = Chains(self.sampler, chains, warmup)

    def sample(self, model, draws, seed=0):
        sampler, pool = self.sampler, self.pool
        assert model.describe()["priors"] == sampler.model.describe()["priors"]
        sampler.model, sampler.data = model, JointPosterior(likelihood_of(model), sampler.data.prior)
        pool.load(sampler)
        with runtime.threads(1):
            positions, tuning = sampler.start(seed, pool.count)
            run, settings = (
                Run(pool.init(seed, positions, tuning), tuning),
                {"seed": seed, "warmup": self.warmup},
            )
            runner = Runner(pool, run, settings, lambda *_: None, time.perf_counter())
            runner.warm_up()
            return results.to_tree(sampler.groups(*runner.draw(draws)), {})
