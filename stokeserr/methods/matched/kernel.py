"""The loops over samples of the matched method, compiled by numba. Each has a NumPy twin that is its reference."""

from typing import Any

import numpy as np

from stokeserr.compiled.lanes import compiled, decay, grouped, if_above, inlined, zeros
from stokeserr.compiled.memory import Source, fetch, load
from stokeserr.compiled.sums import (
    LAW,
    Noisy,
    correlated,
    if_present,
    load_all,
    load_variance,
    noise_of_sum,
    parts,
    row_of,
    store,
)
from stokeserr.methods.contract import Setup
from stokeserr.methods.matched.weights import lengths
from stokeserr.methods.propagation import Sums, sums_of
from stokeserr.methods.running import run
from stokeserr.methods.weights import flank_constants, flank_lengths
from stokeserr.spectra.block import Block
from stokeserr.spectra.grid import Grid
from stokeserr.spectra.linefit import LineFit, Steps, step
from stokeserr.spectra.noise import Noise

_step, _lengths, _flank_lengths = inlined(step), inlined(lengths), inlined(flank_lengths)


def iterate(grid: Grid, noise: Noise, block: Block, narrowest: np.ndarray, steps: int) -> Steps:
    """See `linefit.fit_line`."""
    shapes, centres, widths = grid.templates
    constants = grid.column[:, 0], grid.limits, steps, (parts(shapes), centres.copy(), widths.copy())
    least = [np.broadcast_to(narrowest, len(block))]
    return Steps._make(run(_iterate, noise, block, least, *constants, tiles=4, results=len(Steps._fields)))


def matched_sums(setup: Setup, block: Block, fit: LineFit, widening: np.ndarray) -> tuple[Sums, np.ndarray]:
    """Return the sums of `weights.weights`, and the `misfit.powers`."""
    grid, flank, orders = setup.grid, setup.linear_form == "flank", len(setup.noise.scales) // 2
    form: tuple[Any, ...] = setup.blur, bool((widening > 1).any()), np.array(flank_constants(setup), grid.dtype) * flank
    outer = np.flatnonzero([] if setup.crosstalk is None else setup.crosstalk)
    constants = grid.column[:, 0], grid.joined[:, 0], form, outer, (parts(grid.fine[0]), parts(grid.fine[not flank]))
    given = fit.centre, fit.width, fit.flatness, widening
    sums = run(_matched, setup.noise, block, given, *constants, tiles=11, results=10 * orders - 3)
    return sums_of(sums[3 * orders :]), sums[: 3 * orders].reshape(orders, 3, -1)


@compiled
def _iterate(
    source: Source, noisy: Noisy, given: Any, room: Any, found: Any, x: Any, limits: Any, steps: int, templates: Any
) -> None:
    (narrowest,), (line, t, term, variance), results, n = grouped(given), grouped(room), grouped(found), len(x)
    for group in range(len(narrowest)):
        mean = total = power = flanks = zeros(line)
        load(source, group, 0, line)
        load_variance(noisy, group, 0, line, variance)
        for i in range(n):
            mean, total = mean + line[i], total + variance[i]
        mean = mean * (1 / n)
        for i in range(n):
            line[i] = y = line[i] - mean
            power += y * y
        centre, width = _best(templates, line, narrowest[group])
        for turn in range(steps):
            a0 = b0 = y0 = zeros(line)
            per_width, last = 1 / width, turn == steps - 1
            for i in range(n):
                t[i] = offset = (x[i] - centre) * per_width
                term[i] = g = decay(offset * offset)
                a0, b0, y0 = a0 + g, b0 + g * g, y0 + g * line[i]
                if turn == 0:
                    fetch(source, group, 0, i, n)
            a1, b1, b2, y1 = _raised(term, t, line)
            for i in range(n * last):
                flanks += correlated(noisy, i, term) * variance[i] * term[i]
            a2, b3, b4, y2 = _raised(term, t, line)
            a4, b5, b6, y4 = _flatness_sums(term[: n * last], t, line)
            fitted = _step((a0, a1, a2, a4), (b0, b1, b2, b3, b4, b5, b6), (y0, y1, y2, y4), centre, width, n, limits)
            centre, width = fitted[:2]
            if last:
                store(results, 0, group, (*fitted, flanks / b2, mean, power, total))


@inlined
def _best(templates: Any, line: np.ndarray, narrowest: Any) -> tuple[Any, Any]:
    """Return the centre and the width of the template that fits best."""
    shapes, centres, widths = templates
    best = centre = width = zeros(line)
    for k in range(len(centres)):
        score = if_above(narrowest, widths[k], 0, row_of(shapes, k, line))
        score = score * score
        centre, width = if_above(best, score, centre, centres[k]), if_above(best, score, width, widths[k])
        best = np.fmax(score, best)
    return centre, width


@inlined
def _raised(term: np.ndarray, t: np.ndarray, line: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """Multiply the term by t. Return its sum, and its products with what it was, with itself and with the line."""
    plain = mixed = square = data = zeros(line)
    for i in range(len(line)):
        old, y = term[i], line[i]
        term[i] = new = old * t[i]
        plain, mixed, square, data = plain + new, mixed + old * new, square + new * new, data + new * y
    return plain, mixed, square, data


@inlined
def _flatness_sums(g2: np.ndarray, t: np.ndarray, line: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """Return the sums that only the last step needs."""
    a4 = b5 = b6 = y4 = zeros(line)
    for i in range(len(g2)):
        g3 = g2[i] * t[i]
        g4 = g3 * t[i]
        a4, b5, b6, y4 = a4 + g4, b5 + g2[i] * g3, b6 + g3 * g3, y4 + g4 * line[i]
    return a4, b5, b6, y4


@compiled
def _matched(
    source: Source,
    noisy: Noisy,
    given: Any,
    room: Any,
    found: Any,
    x: Any,
    joined: Any,
    form: Any,
    outer: Any,
    carriers: Any,
) -> None:
    (blur, widened, flank), channels, n, scales = form, len(noisy.scales), len(x), noisy.scales
    (centres, widths, flatness, widening), results, tile = grouped(given), grouped(found), grouped(room)[:channels]
    line, variance, other, weight, carried, carrier, spread = grouped(room)[4:]
    other = variance if noisy.kind == LAW else other
    for group in range(len(centres)):
        load_all(source, noisy, group, tile, variance)
        per_light, centre, width = _remove_leaks(tile, outer), centres[group], widths[group]
        odd_decay, even_decay, node2, cutoff, trust = _lengths(width, flatness[group], widening[group], blur)
        per_width2, gain, factor = 1 / (width * width), zeros(line), zeros(line)
        if flank[0]:
            (even_decay, node2, factor), cutoff = _flank_lengths(width, blur, flank), zeros(line)
        for order in range(channels // 2):
            channel, earlier_gain = 1 if order else channels - 1, gain
            power = along = norm = ws = wu = di = dd = mixed = wanted = got = zeros(line)
            for i in range(n):
                fetch(source, group, 2 * order, i, n)
                offset, stokes = x[i] - centre, tile[channel, i]
                x2 = offset * offset
                if order:
                    taper, u = (
                        if_present(noisy, group, i, decay((x2 * cutoff + even_decay) * x2) * joined[i]),
                        tile[2, i],
                    )
                    w, response = (x2 - node2) * taper, (1 - 2 * per_width2 * x2) * line[i]
                    if flank[0]:
                        carried[i] = offset * taper
                    wu, power, norm = wu + w * u, power + u * u, norm + w * w
                else:
                    line[i] = decay(x2 * per_width2)
                    response = offset * line[i]
                    w = offset * decay(x2 * odd_decay) if widened else response
                    w = if_present(noisy, group, i, w * joined[i])
                    along, norm = along + stokes * response, norm + response * response
                weight[i] = w
                ws, wanted, power = ws + w * stokes, wanted + w * response, power + stokes * stokes
            matrix, operand = carriers[order], carried if order and flank[0] else weight
            for i in range(n):
                fetch(source, group, 2 * order + 1, i, n)
                carrier[i] = d = row_of(matrix, i, operand)
                di, got = di + d * tile[0, i], got + d * line[i]
            for i in range(n):
                mixed += spread[i] * carrier[i]  # with the first order's, left from its turn
                spread[i] = correlated(noisy, i, carrier) * variance[i]
                dd += spread[i] * carrier[i]
            _blind(weight, tile[0], outer, per_light)
            ww, expected = uu, beside = noise_of_sum(noisy, group, channel, weight, other)
            if order and noisy.kind != LAW:
                uu, beside = noise_of_sum(noisy, group, 2, weight, other)
            gain = 0 - factor if order and flank[0] else 1 + trust * (2 * per_width2 * wanted / got - 1)
            di, dd, mixed = di * gain, dd * gain * gain * scales[0], mixed * gain * earlier_gain * scales[0]
            if order:
                store(results, 3, group, (power, (ws * ws + wu * wu) / norm, expected * scales[1] + beside * scales[2]))
                store(results, 10, group, (ws, di, wu, ww * scales[1], dd, uu * scales[2], mixed))
            else:
                store(results, 0, group, (power, along * along / norm, expected * scales[channel]))
                store(results, 3 * (channels // 2), group, (ws, di, ww * scales[channel], dd))


@inlined
def _remove_leaks(tile: np.ndarray, outer: np.ndarray) -> Any:
    """Subtract the multiple of I that the `outer` samples show, and return 1 over their sum of I."""
    light = zeros(tile)
    for i in outer:
        light += tile[0, i]
    for channel in range(1, len(tile) if len(outer) else 0):
        leak = zeros(tile)
        for i in outer:
            leak += tile[channel, i]
        leak = leak / light
        for i in range(tile.shape[1]):
            tile[channel, i] = tile[channel, i] - leak * tile[0, i]
    return 1 / light


@inlined
def _blind(weight: np.ndarray, intensity: np.ndarray, outer: np.ndarray, per_light: Any) -> None:
    """Give the weights the noise of that subtraction, as `weights.ratios_of` does."""
    leak = zeros(weight)
    for i in range(len(weight) if len(outer) else 0):
        leak += weight[i] * intensity[i]
    for i in outer:
        weight[i] = weight[i] - leak * per_light
