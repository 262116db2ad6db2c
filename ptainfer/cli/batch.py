"""The options of commands that work on each of many pulsars."""

from typing import Annotated

from typer import Option

Workers = Annotated[
    int | None, Option(min=1, help="Analyse this many pulsars at once, in local Dask processes [in turn].")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Analyse the pulsars on a running Dask cluster.")
]
