"""Building and calling the CPU kernel in `lanes.c`.

It is compiled on first use, for this very processor and against the installed jaxlib, and then cached. So
the package installs anywhere; with no compiler, or with PTAINFER_KERNEL=0, the pure JAX path runs instead.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import jax
import jaxlib
from jaxtyping import Array

from ptainfer import runtime
from ptainfer.errors import InputError
from ptainfer.files import atomic

SOURCE = Path(__file__).with_suffix(".c")
TARGET = "ptainfer_woodbury_moments"


def _processor() -> str:
    """Enough to tell apart the machines of a cluster that share one cache."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())


def _compile(folder: Path) -> ctypes.CDLL:
    identity = SOURCE.read_text() + jaxlib.__version__ + platform.platform() + _processor()
    path = folder / f"lanes-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.so"
    if not path.exists():
        native = "-mcpu=native" if platform.machine() in ("arm64", "aarch64") else "-march=native"
        options = ["-O2", native, "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC"]
        with atomic(path) as partial:
            command = [*shlex.split(os.environ.get("CC", "cc")), *options, "-I", jax.ffi.include_dir()]
            subprocess.run(
                [*command, SOURCE, "-o", partial, "-lm"], check=True, capture_output=True, timeout=300
            )
    return ctypes.CDLL(str(path))


@cache
def library() -> ctypes.CDLL | None:
    """The kernel, registered with JAX; None if it is turned off or cannot be built."""
    if os.environ.get("PTAINFER_KERNEL") == "0":
        return None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as fallback:
        for folder in (runtime.cache_folder(), Path(fallback)):
            try:
                loaded = _compile(folder)
            except (OSError, InputError, subprocess.SubprocessError):
                continue
            jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(loaded.moments), platform="cpu")
            runtime.follow_threads(lambda count, loaded=loaded: loaded.set_threads(ctypes.c_long(count)))
            return loaded
    return None


def moments(factor: Array, prior: Array, data: Array, widths: tuple[int, int, int]) -> list[Array]:
    """The fields of `woodbury.Moments`, for these `woodbury.Widths`."""
    batch, (vectors, information, gram) = len(data), widths
    shapes = (), (vectors,), (vectors,), (information,), (gram, gram)
    results = [jax.ShapeDtypeStruct((batch, *shape), data.dtype) for shape in shapes]
    return list(jax.ffi.ffi_call(TARGET, results, vmap_method="sequential")(factor, prior, data))
