"""Building and calling the CPU kernels in `lanes.c` and `lapack.c`.

They are compiled on first use, for this very processor and against the installed jaxlib, and then cached. So
the package installs anywhere; with no compiler, or with PTAINFER_KERNEL=0, the pure JAX path runs instead.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jaxtyping import Array
from scipy.linalg import cython_blas, cython_lapack

from ptainfer import runtime
from ptainfer.errors import InputError
from ptainfer.files import atomic

SOURCES = [Path(__file__).with_name(name) for name in ("lanes.c", "lapack.c", "native.h")]
HANDLERS = ("lanes_moments", "lapack_moments", "gaussian_integral")
ROUTINES = ("dpotrf", "dpotri", "dlauum", "dtrsv", "dtrsm", "dgemm")


def _processor() -> str:
    """Enough to tell apart the machines of a cluster that share one cache."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())


def _compile(folder: Path) -> ctypes.CDLL:
    identity = [
        *(source.read_text() for source in SOURCES),
        jaxlib.__version__,
        platform.platform(),
        _processor(),
    ]
    path = folder / f"kernels-{hashlib.sha256(''.join(identity).encode()).hexdigest()[:16]}.so"
    if not path.exists():
        native = "-mcpu=native" if platform.machine() in ("arm64", "aarch64") else "-march=native"
        command = [*shlex.split(os.environ.get("CC", "cc")), "-O2", native, "-ffp-contract=fast"]
        command += [
            "-fno-math-errno",
            "-shared",
            "-fPIC",
            "-I",
            jax.ffi.include_dir(),
            *map(str, SOURCES[:2]),
        ]
        with atomic(path) as partial:
            subprocess.run(
                [*command, "-o", str(partial), "-lm"], check=True, capture_output=True, timeout=300
            )
    return ctypes.CDLL(str(path))


def _link(loaded: ctypes.CDLL) -> None:
    """Hand the kernels SciPy's routines, which is where JAX finds its own. They must take 32-bit integers."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    for routine in ROUTINES:
        signature = name_of(capsules[routine])
        if b", int *" not in signature:
            raise OSError(f"{routine} has the signature {signature!r}")
        ctypes.c_void_p.in_dll(loaded, f"scipy_{routine}").value = address_of(capsules[routine], signature)


@cache
def library() -> ctypes.CDLL | None:
    """The kernels, registered with JAX; None if they are turned off or cannot be built."""
    if os.environ.get("PTAINFER_KERNEL") == "0":
        return None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as fallback:
        for folder in (runtime.cache_folder(), Path(fallback)):
            try:
                _link(loaded := _compile(folder))
            except (OSError, InputError, subprocess.SubprocessError):
                continue
            for name in HANDLERS:
                jax.ffi.register_ffi_target(
                    f"ptainfer_{name}", jax.ffi.pycapsule(loaded[name]), platform="cpu"
                )
            loaded.set_threads.argtypes = [ctypes.c_long]
            runtime.follow_threads(loaded.set_threads)
            return loaded
    return None


def kernel(name: str, shapes: Sequence[tuple[int, ...]], **options: Any) -> Callable[..., Sequence[Array]]:
    """One of the `HANDLERS`, giving results of these shapes."""
    results = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    return jax.ffi.ffi_call(f"ptainfer_{name}", results, vmap_method="sequential", **options)


def on_cpu(compiled: Callable[..., Any], portable: Callable[..., Any], *arrays: Array) -> Any:
    """The compiled function where it can run, and its portable equal anywhere else."""
    if any(array.dtype != "float64" or not array.size for array in arrays) or library() is None:
        return portable(*arrays)
    return jax.lax.platform_dependent(*arrays, cpu=compiled, default=portable)
