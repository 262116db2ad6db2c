"""B' diag(w) B for many values of the weights w_i = 1 / (a σ_i² + b), where a and b are set per group.

Whatever a and b are, one group's weights lie in a space of a few dozen dimensions: to a relative 1e-12
each is a fixed combination of the weights of a few skeleton rows. So one Gram matrix per skeleton row,
computed once, replaces the pass over all rows.
"""

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

TOLERANCE = 1e-12
ROWS_PER_GRAM = 6  # reading one stored Gram matrix costs about as much as multiplying out this many rows


def skeleton(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows j and coefficients C such that w_i = Σ_j C_ji w_j, for any a > 0 and b >= 0."""
    low, high = np.log(variances.min()), np.log(variances.max())
    ratios = np.exp(np.r_[low - 30, np.arange(low - 6, high + 6, 0.2), high + 30])
    # Each row of `shares` is a weight vector times σ², scaled to at most 1.
    shares = variances / (variances + ratios[:, None])
    shares /= shares.max(axis=1, keepdims=True)
    triangle, order = scipy.linalg.qr(shares, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    rank = int(np.sum(sizes > TOLERANCE))
    coefficients = np.empty((rank, len(variances)))
    coefficients[:, order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[:rank], coefficients * variances[order[:rank], None] / variances


class WeightedGram(eqx.Module):
    """The stored Gram matrices of the large groups, and the rows of the small ones."""

    skeleton_rows: Int[np.ndarray, " stored"]
    grams: Float[np.ndarray, "stored packed"]  # upper triangles
    plain_rows: Int[np.ndarray, " plain"]
    plain: Float[np.ndarray, "plain n"]

    def __init__(self, basis: np.ndarray, variances: np.ndarray, groups: np.ndarray):
        rows, grams, plain = [], [], [np.zeros(0, dtype=int)]
        upper = np.triu_indices(basis.shape[1])
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            chosen, coefficients = skeleton(variances[members])
            if len(members) < ROWS_PER_GRAM * len(chosen):
                plain.append(members)
                continue
            block = basis[members]
            rows += members[chosen].tolist()
            grams += [((block.T * each) @ block)[upper] for each in coefficients]
        self.skeleton_rows = np.array(rows, dtype=int)
        self.grams = np.reshape(grams, (len(rows), len(upper[0])))
        self.plain_rows = np.concatenate(plain)
        self.plain = basis[self.plain_rows]

    def __call__(self, weights: Float[Array, " rows"]) -> Float[Array, "n n"]:
        gram = (self.plain.T * weights[self.plain_rows][None]) @ self.plain
        if len(self.skeleton_rows):
            gram += _symmetric(weights[self.skeleton_rows] @ self.grams, self.plain.shape[1])
        return gram


def _symmetric(upper: Array, size: int) -> Array:
    rows, columns = np.triu_indices(size)
    place = np.zeros((size, size), dtype=np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return upper[place]
