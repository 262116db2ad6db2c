"""ptainfer noise"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ptainfer.cli import batch, options


class Equad(StrEnum):
    t2 = "t2"
    tn = "tn"


@options.with_sampling
def command(
    pulsars: options.Pulsars,
    out: options.Out = Path("ptainfer-noise"),
    optimise: Annotated[bool, Option("--map", help="Find the maximum instead of sampling.")] = False,
    red: options.Red = 30,
    dm: options.Dm = 0,
    ecorr: Annotated[bool, Option(help="Include ECORR.")] = True,
    equad: Annotated[
        Equad, Option(help="EFAC scales EQUAD (t2), or EQUAD is added after it (tn).")
    ] = Equad.t2,
    basis: options.Basis = options.BasisName.fourier,
    nodes: options.Nodes = 61,
    ephem: options.Ephem = None,
    clock_dir: options.ClockDir = None,
    workers: batch.Workers = None,
    scheduler: batch.Scheduler = None,
    *,
    sampling: dict[str, Any],
) -> None:
    """Estimate each pulsar's white and red noise, and write noise.json."""
    from ptainfer.analyses import each, noise

    outcome = each.run(
        noise.from_files,
        pulsars,
        out,
        sampling,
        workers=workers,
        scheduler=scheduler,
        merged={noise.NOISE: noise.merge},
        optimise=optimise,
        red=options.basis(basis, red, nodes),
        dm=options.basis(basis, dm, nodes),
        ecorr=ecorr,
        equad=str(equad),
        ephem=ephem,
        clock_dir=clock_dir,
    )
    options.finish(outcome)
