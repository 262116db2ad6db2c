"""A covariance that is diagonal plus one constant block per epoch: N = D + Σ_e j_e 1_e 1_e'."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse


def find_epochs(times: np.ndarray, labels: np.ndarray, length: float = 1.0) -> np.ndarray:
    """Number the runs of one label's sorted times that start within `length` of the run's first.

    Rows that are alone in their run, or whose label is negative, get -1.
    """
    epoch = np.full(len(times), -1)
    count = 0
    for label in np.unique(labels[labels >= 0]):
        rows = np.flatnonzero(labels == label)
        rows = rows[np.argsort(times[rows], kind="stable")]
        ends = np.searchsorted(times[rows], times[rows] + length)
        first = 0
        while first < len(rows):
            if ends[first] - first > 1:
                epoch[rows[first : ends[first]]] = count
                count += 1
            first = ends[first]
    return epoch


@dataclass(frozen=True)
class EpochCovariance:
    """N = L L' with L = D^½ (I + Σ_e α_e v_e v_e'), where v_e = D^-½ 1_e. All costs are linear in the rows.

    Attributes:
        variance: the diagonal D.
        epoch: each row's epoch, or -1.
        epoch_variance: j_e.
    """

    variance: np.ndarray
    epoch: np.ndarray
    epoch_variance: np.ndarray

    @cached_property
    def _vectors(self) -> scipy.sparse.csr_array:
        rows = np.flatnonzero(self.epoch >= 0)
        shape = len(self.epoch_variance), len(self.variance)
        return scipy.sparse.csr_array((self.variance[rows] ** -0.5, (self.epoch[rows], rows)), shape=shape)

    @cached_property
    def _gain(self) -> np.ndarray:
        """The eigenvalue of D^-½ N D^-½ along each v_e."""
        return 1 + self.epoch_variance * self._vectors.power(2).sum(axis=1)

    def _along_epochs(self, factor: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Σ_e factor_e v_e v_e' matrix."""
        return self._vectors.T @ ((self._vectors @ matrix).T * factor).T

    def whiten(self, matrix: np.ndarray) -> np.ndarray:
        """L⁻¹ matrix, for a vector or for columns."""
        scaled = (matrix.T / np.sqrt(self.variance)).T
        if len(self.epoch_variance):
            scaled -= self._along_epochs(self.epoch_variance / (self._gain + np.sqrt(self._gain)), scaled)
        return scaled

    def colour(self, matrix: np.ndarray) -> np.ndarray:
        """L matrix: turns unit white noise into noise of covariance N."""
        mixed = matrix + self._along_epochs(self.epoch_variance / (1 + np.sqrt(self._gain)), matrix)
        return (mixed.T * np.sqrt(self.variance)).T

    def epoch_means(self, vector: np.ndarray) -> np.ndarray:
        """The conditional mean of the part of a draw from N that is constant in each epoch, per row."""
        scale = np.sqrt(self.variance)
        return scale * self._along_epochs(self.epoch_variance / self._gain, vector / scale)

    @property
    def log_determinant(self) -> float:
        """ln det N."""
        return float(np.log(self.variance).sum() + np.log(self._gain).sum())
