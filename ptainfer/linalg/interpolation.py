"""Local polynomial interpolation from evenly spaced nodes."""

import numpy as np
from jaxtyping import Float


def interpolation_matrix(positions: np.ndarray, nodes: int, order: int) -> Float[np.ndarray, "point node"]:
    """The Lagrange weights that carry values at the nodes 0, 1, ... to these positions.

    Each position uses the `order + 1` nodes around it, shifted inward at the ends.
    """
    first = np.clip(np.floor(positions).astype(int) - order // 2, 0, nodes - order - 1)
    matrix = np.zeros((len(positions), nodes))
    for j in range(order + 1):
        factors = [(positions - first - k) / (j - k) for k in range(order + 1) if k != j]
        matrix[np.arange(len(positions)), first + j] = np.prod(factors, axis=0)
    return matrix
