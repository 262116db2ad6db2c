"""M-estimators, after Wang et al., "Robust fitting for pulsar timing analysis"."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ptainfer.errors import InputError, suggest, warn
from ptainfer.timing.system import System

NORMAL_MEDIAN = 0.6745  # of |x|, for a standard normal x
SCALE_TOLERANCE = 1e-3
SCALE_ROUNDS = 100
TOLERANCE = 1e-3  # of the gradient, in standard errors
FEWEST_ROWS_PER_PARAMETER = 4


class Loss(NamedTuple):
    """rho / a², the weight psi / u, and psi', each as a function of v = (u / a)²."""

    tuning: float  # a, for 95% efficiency on Gaussian noise
    rho: Callable[[np.ndarray], np.ndarray]
    weight: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


LOSSES = {
    "huber": Loss(
        1.345,
        lambda v: np.where(v < 1, v / 2, np.sqrt(v) - 0.5),
        lambda v: 1 / np.sqrt(np.maximum(v, 1)),
        lambda v: 1.0 * (v < 1),
    ),
    "bisquare": Loss(
        4.685,
        lambda v: (1 - np.square(1 - np.minimum(v, 1)) * (1 - v)) / 6,
        lambda v: (1 - np.minimum(v, 1)) ** 2,
        lambda v: (1 - np.minimum(v, 1)) * (1 - 5 * v),
    ),
    "welsch": Loss(
        2.9846, lambda v: -np.expm1(-v) / 2, lambda v: np.exp(-v), lambda v: (1 - 2 * v) * np.exp(-v)
    ),
}


class MEstimate(NamedTuple):
    offsets: np.ndarray
    weights: np.ndarray
    inflation: float  # the covariance over that of least squares on unit white noise


def loss_named(name: str, tuning: float | None = None) -> Loss:
    """A loss by its name or its initial."""
    found = [loss for key, loss in LOSSES.items() if str(name).lower() in (key, key[0])]
    if not found:
        raise InputError(
            f"There is no robust loss {name!r}.{suggest(str(name), LOSSES)} Choose from {', '.join(LOSSES)}."
        )
    if tuning is not None and not 0 < tuning < np.inf:
        raise InputError(f"The tuning constant is {tuning}. Give a positive number, or leave it out.")
    return found[0]._replace(tuning=tuning or found[0].tuning)


def m_estimate(system: System, loss: Loss) -> MEstimate:
    """From least squares, iterate Huber's loss with s = median|r| / 0.6745; freeze s; minimise the loss.

    With m rows and n parameters, the covariance is least squares' times s² m² Σpsi² / ((m - n) (Σpsi')²).
    """
    rows, label = len(system.data), system.pulsar.label
    step, misfit, scale = np.zeros(len(system.solution)), system.misfit, np.inf
    for _ in range(SCALE_ROUNDS):
        previous, scale = scale, np.median(np.abs(misfit)) / NORMAL_MEDIAN
        if scale <= 1e-9 * np.abs(system.misfit).mean():
            raise InputError(
                f"{label}: the model fits half the TOAs exactly, which leaves no robust scale. Use GLS."
            )
        if abs(previous / scale - 1) < SCALE_TOLERANCE:
            break
        step, misfit = _minimise(system, LOSSES["huber"], scale, step, 10 * TOLERANCE)
    step, misfit = _minimise(system, loss, scale, step, TOLERANCE)
    if rows < FEWEST_ROWS_PER_PARAMETER * len(step):
        warn(
            f"{label}: with only {rows} measurements for {len(step)} parameters, robust errors are too small."
        )
    v = (misfit / (scale * loss.tuning)) ** 2
    weights, slope = loss.weight(v), loss.slope(v).mean()
    if slope <= 0:
        raise InputError(f"{label}: this loss rejects nearly every TOA. Raise its tuning constant.")
    inflation = np.sum((misfit * weights) ** 2) / system.dof / slope**2
    return MEstimate(system.solution + system.inverse_factor @ step, weights, float(inflation))


def _minimise(
    system: System, loss: Loss, scale: float, start: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The best step R (offsets - least squares), and its misfit.

    In these coordinates the Hessian is nearly the identity, so no iteration needs a new factorisation.
    """

    def scaled_misfit(x: np.ndarray) -> np.ndarray:
        return system.misfit / scale - system.design @ (system.inverse_factor @ x)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        u = scaled_misfit(x)
        v = (u / loss.tuning) ** 2
        return loss.tuning**2 * loss.rho(v).sum(), -(
            (u * loss.weight(v)) @ system.design
        ) @ system.inverse_factor

    options = {"gtol": tolerance, "ftol": 0.0, "maxiter": 1000}
    result = scipy.optimize.minimize(objective, start / scale, jac=True, method="L-BFGS-B", options=options)
    if np.abs(result.jac).max() > 10 * tolerance:
        warn(f"{system.pulsar.label}: the robust fit did not converge ({result.message}).")
    return scale * result.x, scale * scaled_misfit(result.x)
