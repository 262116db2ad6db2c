"""The arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

NOT_CONVERGED = 3

Pulsars = Annotated[
    list[Path], Argument(help="Pulsar files, folders of them, or PAR TIM.", show_default=False)
]
Data = Annotated[
    list[Path], Argument(help="Pulsar files, a folder of them, or a reduced .npz.", show_default=False)
]
Noise = Annotated[
    Path | None, Option(help="A noise file, of which the white noise is used [each pulsar's own].")
]
Ephem = Annotated[str | None, Option(help="For par and tim files: an ephemeris, by name or file.")]
ClockDir = Annotated[
    Path | None, Option(help="For par and tim files: clock corrections, used with no network.")
]
Out = Annotated[Path, Option(help="The folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the results in --out.")]
Red = Annotated[int, Option(min=0, help="Fourier modes of each pulsar's red noise; 0 for none.")]
Dm = Annotated[int, Option(min=0, help="Fourier modes of DM noise; 0 for none.")]
Common = Annotated[int, Option(min=1, help="Fourier modes of the common process.")]
Gamma = Annotated[float | None, Option(help="Fix the common process's slope, for example at 4.3333.")]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same result.")]


class BasisName(StrEnum):
    fourier = "fourier"
    interpolated = "interpolated"


class SamplerName(StrEnum):
    auto = "auto"
    nuts = "nuts"
    hierarchical = "hierarchical"


Basis = Annotated[BasisName, Option(help="The basis of all processes.")]
Nodes = Annotated[int, Option(min=4, help="The nodes of the interpolated basis.")]


def basis(name: BasisName, modes: int, nodes: int) -> Any:
    """What a preset takes for a process of this many Fourier modes."""
    from ptainfer.signals.interpolated import Interpolated

    return Interpolated(nodes) if modes and name == BasisName.interpolated else modes


def sampling_options(
    draws: Annotated[
        int | None, Option(min=1, help="Draws per chain [as many as it takes to converge].")
    ] = None,
    chains: Annotated[int, Option(min=1, help="Chains, run in parallel.")] = 2,
    seed: Seed = 0,
    sampler: Annotated[
        SamplerName, Option(help="Use the model's structure, or plain NUTS.")
    ] = SamplerName.auto,
    warmup: Annotated[int | None, Option(min=0, help="Warm-up draws per chain [set by the sampler].")] = None,
    ess: Annotated[float | None, Option(help="Run until every parameter has this bulk ESS [400].")] = None,
    rhat: Annotated[float, Option(help="... and at most this R-hat.")] = 1.01,
    max_draws: Annotated[
        int | None, Option(min=1, help="Give up at this many draws per chain [20000].")
    ] = None,
    device: Annotated[str | None, Option(help="cpu or gpu [JAX's choice].")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue or extend the run in --out.")] = False,
    overwrite: Overwrite = False,
) -> dict[str, Any]:
    """The arguments of `sample`. With --draws alone, the run is of exactly that length."""
    settings = dict(locals(), sampler=str(sampler))
    if draws is None or ess is not None or max_draws is not None:
        cap = max_draws or max(20_000, draws or 0)
        settings |= {"draws": draws or min(500, cap), "ess": 400 if ess is None else ess, "max_draws": cap}
    return settings


def with_sampling(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the sampler's options, which it receives as one keyword-only dictionary, `sampling`."""
    shared = inspect.signature(sampling_options).parameters
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "sampling"]

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        sampling = sampling_options(**{name: given.pop(name) for name in shared})
        command(**given, sampling=sampling)

    listed = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
    wrapped.__signature__ = inspect.Signature(listed)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {each.name: each.annotation for each in listed}
    return wrapped


def finish(outcome: Any) -> None:
    """Print a job's `Outcome`, and exit with status 3 unless it converged."""
    print(outcome.text)
    if not outcome.converged:
        raise Exit(NOT_CONVERGED)
