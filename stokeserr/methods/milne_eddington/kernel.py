"""The loops of `problem.steps` and `problem.influence`, compiled by numba around the formulas of `model`."""

from typing import Any, NamedTuple

import numpy as np

from stokeserr.compiled.lanes import compiled, grouped, inlined, share, zeros
from stokeserr.compiled.memory import Source, load, padded, scratch, source_of
from stokeserr.compiled.sums import Sparse, parts
from stokeserr.methods.milne_eddington import model
from stokeserr.methods.milne_eddington.model import CONTINUUM, ROWS, WIDTH, by_opacity, line_terms, stokes, summed
from stokeserr.methods.milne_eddington.problem import RETREAT, RIDGE, Problem
from stokeserr.physics import transfer

share(model, transfer)
_TINY = float(np.finfo(np.float32).tiny)


def steps(problem: Problem, parameters: np.ndarray, pixels: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """See `problem.steps`."""
    return _run(problem, parameters, pixels, damping, final=False)[1]


def influence(problem: Problem, parameters: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """See `problem.influence`."""
    changes, rows = _run(problem, parameters, pixels, np.full(len(pixels), RIDGE, np.float32), final=True)
    return changes, rows.reshape(WIDTH, len(parameters), -1)


class _Room(NamedTuple):
    """What the kernel works in."""

    tile: np.ndarray  #: The values, and then the roots of their weights.
    fine: np.ndarray  #: Only the last few points of the fine grid are kept, so that they stay in the nearest cache.
    own: np.ndarray  #: Each line's profiles at one point.
    rows: np.ndarray  #: The weighted derivatives and residuals.
    normal: np.ndarray
    factor: np.ndarray
    vector: np.ndarray


def _run(problem: Problem, parameters: np.ndarray, pixels: np.ndarray, damping: np.ndarray, final: bool) -> Any:
    optics, count, samples = problem.optics, len(parameters), problem.data.shape[-1]
    lines, kept = len(optics.x), 2 ** (int(np.diff(optics.matrix.indptr).max()) - 1).bit_length()
    room = _Room(
        tile=scratch(np.float32, 8, samples),
        fine=scratch(np.float32, kept, CONTINUUM + lines, 4),
        own=scratch(np.float32, lines, 3, 2),
        rows=scratch(np.float32, samples if final else 1, count + 1, 4),
        normal=scratch(np.float32, count + 1, count + 1),
        factor=scratch(np.float32, count, count),
        vector=scratch(np.float32, count),
    )
    source = source_of(problem.data.reshape(-1, 8, samples), pixels, np.ones(8))
    changes = np.empty((WIDTH + 1, 4, samples, len(source[0]) * final), np.float32)
    results = np.empty((WIDTH * count if final else 2 + 2 * count, len(source[0])), np.float32)
    given = padded(model.describe(parameters, lines)), padded(parameters), padded(damping)
    _fit(source, given, room, (changes, results), problem.prior, optics[:3], parts(optics.matrix), final)
    return changes[..., : len(pixels)], results[..., : len(pixels)]


@compiled
def _fit(
    source: Source, given: Any, room: _Room, found: Any, prior: np.ndarray, optics: Any, matrix: Sparse, final: bool
) -> None:
    described, parameters, damping = grouped(given[0]), grouped(given[1]), grouped(given[2])
    changes, results, tile, fine = grouped(found[0]), grouped(found[1]), grouped(room.tile), grouped(room.fine)
    rows, normal, factor, vector = grouped(room.rows), grouped(room.normal), grouped(room.factor), grouped(room.vector)
    count, (starts, columns, _) = len(parameters), matrix
    for group in range(len(damping)):
        for channel in range(len(tile)):
            load(source, group, channel, tile[channel])
        _priors(parameters[:, group], prior, normal)
        done = 0
        for i in range(tile.shape[1]):
            while done <= columns[starts[i + 1] - 1]:
                _point(described[:, group], optics, done, grouped(room.own), fine[done & (len(fine) - 1)])
                done += 1
            _sample(fine, matrix, i, tile, parameters[:, group], rows[i * final])
            _accumulate(rows[i * final], normal)
        for turn in range(WIDTH if final else 2):
            if turn == 0 or not final:
                _factorize(normal, damping[group] * (RETREAT if turn else 1.0), factor)
            fall = _solve(factor, normal, turn if final else -1, vector)
            for k in range(count):
                results[turn * count + k + 2 * (not final), group] = vector[k]
            if final:
                _influence(vector, rows, tile, changes[:, :, :, group], turn)
            elif turn == 0:
                results[0, group], results[1, group] = normal[count, count], fall


@inlined
def _priors(parameters: np.ndarray, prior: np.ndarray, normal: np.ndarray) -> None:
    count, cost = len(parameters), zeros(normal)
    for k in range(count):
        root = prior[1, k, 0]
        pull = (prior[0, k, 0] - parameters[k]) * root
        for m in range(k):
            normal[k, m] = zeros(normal)
        normal[k, k], normal[count, k] = zeros(normal) + root * root, pull * root
        cost += pull * pull
    normal[count, count] = cost


@inlined
def _point(described: np.ndarray, optics: Any, j: int, own: np.ndarray, out: np.ndarray) -> None:
    """Compute the derivatives and the model at one point of the fine grid."""
    (x, patterns, far), pixel = optics, _five(described, 0) + _five(described, 5) + _five(described, 10)
    nothing = (0j * pixel[0], 0j * pixel[0], 0j * pixel[0])
    sums = nothing, nothing, nothing, nothing
    for line in range(len(x)):
        terms = line_terms(x[line, j], pixel, described[ROWS + line], patterns[2 * line + far[line, j]])
        sums = summed(sums, terms)
        for k in range(3):
            own[line, k, 0], own[line, k, 1] = terms[0][k].real, terms[0][k].imag
    rows, state = stokes(sums, pixel)
    for k in range(CONTINUUM):
        _put(out[k], rows[k])
    _put(out[-1], rows[CONTINUUM])
    for line in range(1, len(x)):
        mine = _complex(own[line, 0]), _complex(own[line, 1]), _complex(own[line, 2])
        _put(out[CONTINUUM + line - 1], by_opacity(state, mine))


@inlined
def _five(rows: np.ndarray, k: int) -> Any:
    return rows[k], rows[k + 1], rows[k + 2], rows[k + 3], rows[k + 4]


@inlined
def _complex(pair: np.ndarray) -> Any:
    return pair[0] + 1j * pair[1]


@inlined
def _put(row: np.ndarray, vector: Any) -> None:
    row[0], row[1], row[2], row[3] = vector


@inlined
def _sample(fine: Any, matrix: Sparse, i: int, tile: np.ndarray, parameters: np.ndarray, rows: np.ndarray) -> None:
    """Apply the instrument profile for one sample, and weight its derivatives and its residuals."""
    (starts, columns, entries), count, computed = matrix, len(parameters), fine.shape[1]
    roots = tile[4, i], tile[5, i], tile[6, i], tile[7, i]
    for k in range(computed):
        a = b = c = d = zeros(rows)
        for m in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            point, share = fine[np.uintp(columns[m] & (len(fine) - 1)), k], entries[m]
            a, b, c, d = a + point[0] * share, b + point[1] * share, c + point[2] * share, d + point[3] * share
        row = count if k == computed - 1 else k + (k >= CONTINUUM)
        _put(rows[row], (a * roots[0], b * roots[1], c * roots[2], d * roots[3]))
    rows[CONTINUUM, 0] = roots[0]
    for channel in range(4):
        value, root, leak = tile[channel, i], tile[4 + channel, i], computed + channel - 1
        if channel and leak < count:
            rows[leak, channel], value = tile[0, i] * root, value - tile[0, i] * parameters[leak]
        rows[count, channel] = value * root - rows[count, channel]


@inlined
def _accumulate(rows: np.ndarray, normal: np.ndarray) -> None:
    for k in range(len(rows)):
        a, b, c, d = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
        for m in range(k + 1):
            normal[k, m] = normal[k, m] + a * rows[m, 0] + b * rows[m, 1] + c * rows[m, 2] + d * rows[m, 3]


@inlined
def _factorize(normal: np.ndarray, damping: Any, factor: np.ndarray) -> None:
    """Find the damped matrix's Cholesky factor, with the reciprocals of its diagonal."""
    for k in range(len(factor)):
        for m in range(k + 1):
            rest = normal[k, m]
            for n in range(m):
                rest = rest - factor[k, n] * factor[m, n]
            if m < k:
                factor[k, m] = rest * factor[m, m]
            else:
                factor[k, k] = 1 / np.sqrt(np.fmax(rest, 0) + normal[k, k] * damping + _TINY)


@inlined
def _solve(factor: np.ndarray, normal: np.ndarray, unit: int, vector: np.ndarray) -> Any:
    """Solve for one unit vector or, if `unit` is negative, for the gradient. Return the solution times that."""
    count, product = len(factor), zeros(vector)
    for k in range(count):
        rest = normal[count, k] if unit < 0 else zeros(vector) + 1.0 * (k == unit)
        for m in range(k):
            rest = rest - factor[k, m] * vector[m]
        vector[k] = rest = rest * factor[k, k]
        product += rest * rest
    for k in range(count - 1, -1, -1):
        rest = vector[k]
        for m in range(k + 1, count):
            rest = rest - factor[m, k] * vector[m]
        vector[k] = rest * factor[k, k]
    return product


@inlined
def _influence(vector: np.ndarray, rows: np.ndarray, tile: np.ndarray, changes: np.ndarray, row: int) -> None:
    for i in range(len(rows)):
        for channel in range(4):
            change = zeros(rows)
            for k in range(len(vector)):
                change += vector[k] * rows[i, k, channel]
            changes[row, channel, i] = change * tile[4 + channel, i]
            if row == 0:
                changes[WIDTH, channel, i] = rows[i, len(vector), channel]
