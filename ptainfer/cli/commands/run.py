"""ptainfer run"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from ptainfer.cli import options


@options.with_sampling
def command(
    context: Context,
    config: Annotated[Path, Argument(help="A TOML file of the data and the model.", show_default=False)],
    out: Annotated[Path | None, Option(help="The folder for the results [the file's `run.out`].")] = None,
    check: Annotated[bool, Option("--check", help="Build and describe the model; run nothing.")] = False,
    *,
    sampling: dict[str, Any],
) -> None:
    """Run any model from a config file. Options given here outrank its [sampling] table."""
    from ptainfer.analyses import run
    from ptainfer.analyses.config import read_config

    file = read_config(config)
    sources = {name: context.get_parameter_source(name) for name in sampling}
    given = {name: context.params[name] for name, s in sources.items() if s and s.name != "DEFAULT"}
    settings = options.sampling_options(**file.content.sampling.given() | given)
    options.finish(run.check(file) if check else run.run(file, out, settings))
