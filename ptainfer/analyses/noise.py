"""One pulsar's noise."""

import numpy as np

from ptainfer.analyses import common
from ptainfer.data.noise import write_noise
from ptainfer.files import PathLike
from ptainfer.inference import results
from ptainfer.inference.optimise import fit_map
from ptainfer.inference.sampling import sample
from ptainfer.model import Model

NOISE = "noise.json"


def run(model: Model, out: PathLike, sampling: common.Sampling, optimise: bool = False) -> common.Outcome:
    """Write `noise.json`, from the posterior's medians or with `optimise` from its maximum."""
    with common.folder(out, [NOISE, common.SUMMARY], sampling) as path:
        if optimise:
            fit = fit_map(model, seed=sampling.get("seed", 0))
            noise, text, converged = fit.noise, str(fit), fit.converged
            found = {name: {"map": fit.params[name], "sd": fit.errors[name]} for name in model.parameters}
            common.write_summary(path, None, converged=converged, parameters=found, at_bound=fit.at_bound)
        else:
            tree = sample(model, out=path, **sampling)
            medians = {name: np.median(draws, axis=(0, 1)) for name, draws in results.variables(tree).items()}
            noise, text = model.noise_dictionary(medians), common.table(tree, model.parameters)
            converged = results.convergence(tree).converged
            common.write_summary(path, tree)
        write_noise(noise, path / NOISE)
    return common.Outcome(f"{text}\nResults are in {path}", converged)
