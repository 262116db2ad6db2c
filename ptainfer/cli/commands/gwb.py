"""ptainfer gwb"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ptainfer.cli import options


class Orf(StrEnum):
    hd = "hd"
    curn = "curn"


@options.with_sampling
def command(
    data: options.Data,
    out: options.Out = Path("ptainfer-gwb"),
    noise: options.Noise = None,
    orf: Annotated[Orf, Option(help="Hellings-Downs correlations, or none.")] = Orf.hd,
    gamma: options.Gamma = None,
    bayes_factor: Annotated[
        bool, Option("--bayes-factor", help="Weigh HD against CURN; a second chain goes in a subfolder.")
    ] = False,
    upper_limit: Annotated[
        bool, Option("--upper-limit", help="The 95% limit on the amplitude, under a prior uniform in it.")
    ] = False,
    red: options.Red = 30,
    common: options.Common = 14,
    basis: options.Basis = options.BasisName.fourier,
    nodes: options.Nodes = 61,
    ephem: options.Ephem = None,
    clock_dir: options.ClockDir = None,
    *,
    sampling: dict[str, Any],
) -> None:
    """Sample the gravitational-wave background of an array."""
    from ptainfer import presets
    from ptainfer.analyses import gwb
    from ptainfer.analyses.common import read_array

    pulsars, white = read_array(data, noise, ephem, clock_dir)
    bases = (options.basis(basis, modes, nodes) for modes in (red, common))
    model = getattr(presets, orf)(pulsars, white, *bases, fixed={} if gamma is None else {"gw_gamma": gamma})
    options.finish(gwb.run(model, out, sampling, bayes_factor=bayes_factor, upper_limit=upper_limit))
