"""Which sampler a name and a model call for."""

from ptainfer.errors import InputError, listing
from ptainfer.inference.samplers import AutoSampler, NutsSampler, Sampler
from ptainfer.model import Model

SAMPLERS: dict[str, type[Sampler]] = {"auto": AutoSampler, "nuts": NutsSampler}


def choose(name: str, model: Model) -> Sampler:
    """The sampler of this name, set up for this model."""
    if name not in SAMPLERS:
        raise InputError(f"There is no sampler {name!r}. Choose from {listing(SAMPLERS)}.")
    model.require_gaussian("this sampler")
    return SAMPLERS[name](model)
