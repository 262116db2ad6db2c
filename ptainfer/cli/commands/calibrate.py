"""ptainfer calibrate"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ptainfer.cli import options


class Method(StrEnum):
    ensemble = "ensemble"
    ranks = "ranks"


@options.with_sampling
def command(
    pulsars: options.Pulsars,
    out: options.Out = Path("ptainfer-calibrate"),
    method: Annotated[
        Method, Option(help="Test the errors at one truth, or the sampler over the whole prior.")
    ] = Method.ensemble,
    datasets: Annotated[int | None, Option(min=10, help="Mock data sets [1000; for ranks 100].")] = None,
    truth: Annotated[
        Path | None, Option(help="JSON of the free parameters' true values [the real data's maximum].")
    ] = None,
    noise: Annotated[
        Path | None, Option(help="White noise to fix [the pulsar's own, or else its stated errors].")
    ] = None,
    free_white: Annotated[
        bool, Option("--free-white", help="Leave EFAC, EQUAD and ECORR free, as `ptainfer noise` does.")
    ] = False,
    keep: Annotated[float, Option(help="The share of the TOAs in the ensemble's kernel data set.")] = 0.2,
    red: options.Red = 30,
    dm: options.Dm = 0,
    basis: options.Basis = options.BasisName.fourier,
    nodes: options.Nodes = 61,
    ephem: options.Ephem = None,
    clock_dir: options.ClockDir = None,
    *,
    sampling: dict[str, Any],
) -> None:
    """Check on mock copies of a pulsar that stated errors come true."""
    from ptainfer.analyses import calibrate
    from ptainfer.data.read import read_pulsars

    bases = (options.basis(basis, modes, nodes) for modes in (red, dm))
    model = calibrate.noise_model(read_pulsars(pulsars, ephem, clock_dir), noise, free_white, *bases)
    outcome = calibrate.run(
        model, out, sampling, ranks=method == Method.ranks, truth=truth, datasets=datasets, keep=keep
    )
    options.finish(outcome)
