"""Three ways to factorise a batch of small Woodbury matrices and find their inverses' diagonals."""

import ptainfer  # noqa: F401  # isort: skip  (first, for float64)

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import median_time, parser, print_table
from ptainfer.linalg import woodbury


def pulsar_last(factor, prior, data):
    """Gaussian elimination on [K, R, z] in pure JAX, with the pulsar as the fastest axis."""
    size = data.shape[1]
    covariance = jnp.eye(size) + (factor * prior[:, None]) @ factor.mT
    system = jnp.concatenate([covariance, factor, data[..., None]], axis=2).transpose(1, 2, 0)
    density, information = 0.0, 0.0
    for _ in range(size):
        pivot, row = system[0, 0], system[0, 1:]
        density -= 0.5 * (jnp.log(pivot) + row[-1] ** 2 / pivot)
        information += row[-size - 1 : -1] ** 2 / pivot
        system = system[1:, 1:] - (system[1:, 0] / pivot)[:, None] * row
    return density, information.T


def main():
    batch, size = (8, 6) if parser(__doc__).parse_args().quick else (60, 60)
    rng, widths = np.random.default_rng(0), (size, size, 0)
    arrays = jax.device_put((np.triu(rng.normal(size=(batch, size, size))), *rng.random((2, batch, size))))
    ways = {
        "JAX, LAPACK for each pulsar": lambda *a: woodbury.portable_moments(*a, widths)[::3],
        "JAX, pulsar as the fastest axis": pulsar_last,
        "Compiled kernel": lambda *a: woodbury._moments(*a, widths)[::3],
    }
    rows, expected = [], None
    for name, way in ways.items():
        function = jax.jit(way)
        expected = expected or function(*arrays)
        np.testing.assert_allclose(np.column_stack(function(*arrays)), np.column_stack(expected), rtol=1e-9)
        rows.append([name, 1e3 * median_time(lambda function=function: function(*arrays), 1.0)])
    print_table([f"{batch} pulsars, {size} columns", "ms"], rows)


if __name__ == "__main__":
    main()
