"""The posterior of a gravitational-wave background."""

from collections.abc import Mapping

from ptainfer.analyses import common
from ptainfer.files import PathLike
from ptainfer.inference.results import convergence
from ptainfer.inference.sampling import sample
from ptainfer.model import Model


def run(
    model: Model, out: PathLike, sampling: common.Sampling, truth: Mapping[str, float] | None = None
) -> common.Outcome:
    """Sample an array's model, and write `posterior.nc` and `summary.json`."""
    with common.folder(out, [common.SUMMARY], sampling) as path:
        tree = sample(model, out=path, **sampling)
        common.write_summary(path, tree)
    shared = [name for name, parameter in model.packing.free.items() if parameter.pulsar is None]
    text = common.table(tree, shared or model.parameters, truth)
    return common.Outcome(f"{text}\nResults are in {path}", convergence(tree).converged)
