"""PINT's own small example, for tests that need par and tim files."""

from importlib.util import find_spec
from pathlib import Path

EXAMPLES = Path(find_spec("pint").origin).parent / "data" / "examples"
PAR, TIM = EXAMPLES / "NGC6440E.par", EXAMPLES / "NGC6440E.tim"


def free_format():
    """The example's TOAs as tempo2 lines, with two backends."""
    rows = [line.split() for line in TIM.read_text().splitlines() if line.startswith("1 ")]
    return [f"obs{i} {' '.join(row[1:4])} gbt -f {'AB'[i % 2]}" for i, row in enumerate(rows)]
