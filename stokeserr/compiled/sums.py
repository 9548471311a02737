"""What the kernels of weighted sums share: the variances of a tile, and sparse matrices."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from stokeserr.compiled.lanes import grouped, if_above, inlined, zeros
from stokeserr.compiled.memory import Source, load

Sparse = tuple[np.ndarray, np.ndarray, np.ndarray]  #: A CSR matrix's row starts, columns and values.
LAW, VARIANCES, SIGMAS = range(3)


class Noisy(NamedTuple):
    """A `spectra.noise.Noise`, and the errors of a block, as kernels take them."""

    kind: int  #: `LAW`, or what `errors` holds.
    errors: Source
    largest: float  #: The σ at which a sample counts as missing.
    floor: float
    slope: float
    scales: np.ndarray
    white: bool
    correlation: Sparse
    present: np.ndarray  #: `Block.weights`, with no rows if every sample is present.


def parts(matrix: csr_array) -> Sparse:
    """Return a matrix as kernels take it."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


@inlined
def load_variance(noisy: Noisy, group: int, channel: int, intensity: np.ndarray, variance: np.ndarray) -> None:
    """Fill in one channel's variance, without its scale."""
    if noisy.kind == LAW:
        for i in range(len(variance)):
            variance[i] = np.fmax(noisy.floor + noisy.slope * intensity[i], 0)
        return
    load(noisy.errors, group, channel, variance)
    if noisy.kind == SIGMAS:
        for i in range(len(variance)):
            sigma = variance[i]
            variance[i] = if_above(sigma, 0, if_above(noisy.largest, sigma, sigma * sigma, np.nan), np.nan)


@inlined
def load_all(source: Source, noisy: Noisy, group: int, tiles: np.ndarray, variance: np.ndarray) -> None:
    """Copy every channel of a group of pixels, and fill in the variance of I."""
    for channel in range(len(tiles)):
        load(source, group, channel, tiles[channel])
    load_variance(noisy, group, 0, tiles[0], variance)


@inlined
def row_of(matrix: Sparse, i: int, values: np.ndarray) -> Any:
    """Return one row of a sparse matrix's product with the values."""
    starts, columns, entries = matrix
    total = zeros(values)
    for k in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
        total += entries[k] * values[columns[k]]
    return total


@inlined
def correlated(noisy: Noisy, i: int, values: np.ndarray) -> Any:
    """Return one row of the correlation matrix's product with the values."""
    return values[i] if noisy.white else row_of(noisy.correlation, i, values)


@inlined
def if_present(noisy: Noisy, group: int, i: int, value: Any) -> Any:
    """Return the value, or 0 for the pixels whose i-th sample has been filled in."""
    return value * grouped(noisy.present)[i, group] if len(noisy.present) else value


@inlined
def store(results: np.ndarray, row: int, group: int, sums: tuple[Any, ...]) -> None:
    """Store some results of a group, from a row on."""
    for k in range(len(sums)):
        results[row + k, group] = sums[k]


@inlined
def noise_of_sum(noisy: Noisy, group: int, channel: int, weight: np.ndarray, variance: np.ndarray) -> tuple[Any, Any]:
    """Return the variance of a weighted sum of one channel, and of its plain sum. A tabulated `variance` is loaded."""
    if noisy.kind != LAW:
        load_variance(noisy, group, channel, variance, variance)
    return weighted_variance(noisy, weight, variance)


@inlined
def weighted_variance(noisy: Noisy, weight: np.ndarray, variance: np.ndarray) -> tuple[Any, Any]:
    """Return the variance of a weighted sum of samples, and of their plain sum."""
    weighted = plain = zeros(weight)
    for i in range(len(weight)):
        weighted += correlated(noisy, i, weight) * variance[i] * weight[i]
        plain += variance[i]
    return weighted, plain
