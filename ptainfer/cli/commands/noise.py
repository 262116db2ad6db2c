"""ptainfer noise"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ptainfer.cli import options


@options.with_sampling
def command(
    pulsars: options.Pulsars,
    out: options.Out = Path("ptainfer-noise"),
    optimise: Annotated[bool, Option("--map", help="Find the maximum instead of sampling.")] = False,
    red: options.Red = 30,
    dm: options.Dm = 0,
    ecorr: Annotated[bool, Option(help="Include ECORR.")] = True,
    basis: options.Basis = options.BasisName.fourier,
    nodes: options.Nodes = 61,
    ephem: options.Ephem = None,
    clock_dir: options.ClockDir = None,
    *,
    sampling: dict[str, Any],
) -> None:
    """Estimate each pulsar's white and red noise, and write noise.json."""
    from ptainfer import presets
    from ptainfer.analyses import noise
    from ptainfer.data.read import read_pulsars

    (pulsar,) = read_pulsars(pulsars, ephem, clock_dir)
    model = presets.single_pulsar(
        pulsar, options.basis(basis, red, nodes), options.basis(basis, dm, nodes), ecorr
    )
    options.finish(noise.run(model, out, sampling, optimise))
