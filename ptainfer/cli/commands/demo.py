"""ptainfer demo"""

from pathlib import Path
from typing import Any

from ptainfer.cli import options


@options.with_sampling
def command(out: options.Out = Path("ptainfer-demo"), *, sampling: dict[str, Any]) -> None:
    """Simulate a small array, and recover its background."""
    from ptainfer.analyses import demo

    options.finish(demo.run(out, sampling))
