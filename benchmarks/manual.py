"""Run every `python` and `bash` block of the manual: each page in order, in an empty folder.

Blocks that install or test the package, or that run a benchmark, are passed over.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import DATA, parser, print_table

ROOT = Path(__file__).parents[1]


def run(page):
    """How many blocks the page has, and the end of the first failure's output."""
    blocks = re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    blocks = [
        (kind, code)
        for kind, code in blocks
        if not re.search(r"^make |pip install|-m benchmarks", code, re.M)
    ]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PTAINFER_DATA": str(DATA.resolve()), "MPLBACKEND": "agg"}
    with tempfile.TemporaryDirectory() as folder:
        for kind in dict.fromkeys(kind for kind, _ in blocks):
            script = "\n".join(code for each, code in blocks if each == kind)
            command = ["bash", "-ec", script] if kind == "bash" else [sys.executable, "-c", script]
            result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
            if result.returncode:
                return len(blocks), f"status {result.returncode}: {result.stderr[-1500:]}"
    return len(blocks), ""


def main():
    options = parser(__doc__)
    options.add_argument("pages", nargs="*", type=Path, help="by default, all")
    given = options.parse_args()
    pages = given.pages or [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    rows = []
    for page in pages[:1] if given.quick else pages:
        count, failure = run(page)
        print(page.name, failure or "ran", flush=True)
        rows.append([page.name, count, "FAILED" if failure else "ran"])
    print_table(["Page", "Blocks", "Result"], rows)
    sys.exit(any(row[2] == "FAILED" for row in rows))


if __name__ == "__main__":
    main()
