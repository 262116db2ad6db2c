"""Whether a timing model still counts every turn of its pulsar."""

import numpy as np

from ptainfer.constants import DAY
from ptainfer.data.pulsar import Pulsar
from ptainfer.errors import InputError

WINDOW = 5  # TOAs in the running median, which hides lone outliers
WRAP = 0.6  # turns between neighbours that only a wrap explains
SCATTER = 0.15  # median turns between neighbours; independent uniform phases give 0.29


def check_phase_connection(pulsar: Pulsar, advice: str = "") -> None:
    """Refuse residuals that fill the pulse period, or that drift out of one side of it and in at the other.

    Residuals that span more than a turn come from pulse numbers, and cannot have wrapped.
    """
    period = pulsar.spin_period
    if period is None or np.ptp(pulsar.residuals) > 1.001 * period:
        return
    rows = np.argsort(pulsar.toas, kind="stable")
    rows = rows[pulsar.errors[rows] < SCATTER / 2 * period]
    if len(rows) < WINDOW:
        return
    turns = pulsar.residuals[rows] / period
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(turns, WINDOW // 2, mode="edge"), WINDOW)
    jumps = np.abs(np.diff(np.median(windows, axis=1)))
    if np.median(np.abs(np.diff(turns))) > SCATTER:
        cause = f"the residuals ({1e3 * period * turns.std():.3g} ms rms) fill the {1e3 * period:.3g} ms pulse period"
    elif jumps.max() > WRAP:
        cause = f"the residuals wrap by a whole turn near MJD {pulsar.toas[rows[jumps.argmax()]] / DAY:.0f}"
    else:
        return
    raise InputError(
        f"{pulsar.label}: phase connection is lost: {cause}, so no fit to them means anything. Start from a par "
        "file that predicts every TOA to well within a turn (check its UNITS, and the TOAs' site), or give "
        f"pulse numbers as -pn flags. {advice}".rstrip()
    )
