"""One pulsar's measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from ptainfer.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Pulsar:
    """Timing residuals and what is needed to model them. Rows keep the order in which they were given.

    Attributes:
        toas: barycentric arrival times, in seconds since MJD 0.
        residuals: observed minus predicted arrival times, in seconds.
        errors: their stated uncertainties, in seconds.
        frequencies: radio frequencies, in MHz.
        design_matrix: one column per timing parameter, in seconds per unit of the parameter.
            The default is a quadratic in time.
        backends: one label per TOA; "" where there are none.
        position: a unit vector in equatorial (ICRS) coordinates.
        flags: per-TOA labels by flag name, for selections.
        timing_parameters: the names of the design matrix's columns.
        spin_period: in seconds.
        noise: the noise values that the pulsar's own file states, by parameter name.
        source: the file that it came from, for messages.
    """

    name: str
    toas: np.ndarray
    residuals: np.ndarray
    errors: np.ndarray
    _: KW_ONLY
    frequencies: np.ndarray | None = None
    design_matrix: np.ndarray = None  # type: ignore[assignment]
    backends: np.ndarray = None  # type: ignore[assignment]
    position: np.ndarray | None = None
    flags: Mapping[str, np.ndarray] = field(default_factory=dict)
    timing_parameters: Sequence[str] = ()
    spin_period: float | None = None
    noise: Mapping[str, float] = field(default_factory=dict)
    source: str = ""

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name in ("toas", "residuals", "errors", "frequencies", "design_matrix", "position"):
            if getattr(self, name) is not None:
                put(name, np.asarray(getattr(self, name), dtype=float))
        if not np.all(np.isfinite(self.errors) & (self.errors > 0)):
            raise InputError(f"{self.label}: errors must be finite and positive. Mend or remove those TOAs.")
        if self.design_matrix is None:
            time = self.toas - (self.toas.min() + self.toas.max()) / 2
            put("design_matrix", np.vander(time, 3, increasing=True))
            put("timing_parameters", ("Offset", "linear", "quadratic"))
        if not len(self.timing_parameters):
            put("timing_parameters", tuple(f"column_{j}" for j in range(self.design_matrix.shape[1])))
        put("backends", np.asarray([""] * len(self) if self.backends is None else self.backends, dtype=str))

    def __len__(self) -> int:
        return len(self.toas)

    def __repr__(self) -> str:
        return f"Pulsar({self.name!r}, {len(self)} TOAs)"

    @property
    def label(self) -> str:
        """The pulsar and its file, to open a message with."""
        return f"{self.source} ({self.name})" if self.source else f"Pulsar {self.name}"

    def replace(self, **changes: Any) -> "Pulsar":
        """A copy with some attributes changed."""
        return replace(self, **changes)
