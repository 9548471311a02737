"""Bringing the spectra of a group of pixels, from wherever they lie, into a tile: one set of lanes for each sample."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from stokeserr.compiled.lanes import LANES, inlined

#: Each pixel's address, the bytes between channels and between samples, and each channel's factor.
Source = tuple[np.ndarray, int, int, np.ndarray]
_LINE = 64  # bytes, which the cache takes at once


def padded(rows: np.ndarray) -> np.ndarray:
    """Return a contiguous copy in which the last pixel is repeated, to fill the last group."""
    pixels = rows.shape[-1]
    result = np.empty((*rows.shape[:-1], pixels + -pixels % LANES), rows.dtype)
    result[..., :pixels], result[..., pixels:] = rows, rows[..., -1:]
    return result


def scratch(dtype: DTypeLike, *shape: int) -> np.ndarray:
    """Return zeros, aligned to the cache's lines, that have this shape once they are `grouped`."""
    size = math.prod(shape) * LANES * np.dtype(dtype).itemsize
    room = np.zeros(size + _LINE, np.uint8)
    return room[-room.ctypes.data % _LINE :][:size].view(dtype).reshape(*shape[:-1], -1)


def source_of(values: np.ndarray, rows: np.ndarray | None, factors: np.ndarray) -> Source:
    """Describe some pixels of an array by their addresses, so that one compiled version reads every layout."""
    pixel, channel, sample = values.strides
    rows = np.arange(len(values)) if rows is None else rows
    return padded(values.ctypes.data + rows * pixel), channel, sample, factors.astype(values.dtype)


@inlined
def load(source: Source, group: int, channel: int, tile: np.ndarray) -> None:
    """Copy one channel of a group of pixels."""
    addresses, start, stride, factor = source[0][group * LANES :], channel * source[1], source[2], source[3][channel]
    n = len(tile)
    if stride * LANES != tile.itemsize or n < 4:
        for i in range(n):
            tile[i] = _gather(addresses, start + i * stride, tile) * factor
        return
    for four in range((n + 3) // 4):
        i = min(4 * four, n - 4)
        a, b, c, d = _gather_four(addresses, start + i * stride, tile)
        tile[i], tile[i + 1], tile[i + 2], tile[i + 3] = a * factor, b * factor, c * factor, d * factor


@inlined
def fetch(source: Source, group: int, channel: int, i: int) -> None:
    """
    Start to fetch a part of one channel of the next group. Called for each sample `i`, it fetches all of it.

    The window is a short piece of each spectrum, which the processor would not think to fetch early. Asked for a
    little at a time, it arrives while the sums go on.
    """
    addresses, start, stride = source[0], channel * source[1], source[2]
    first = np.uintp(min((group + 1) * LANES, len(addresses) - LANES))
    if abs(stride) > 16:  # the pixels lie side by side
        for pixel in range(0, LANES, 8):
            _prefetch(addresses[first + np.uintp(pixel)] + start + i * stride)
        return
    start, further = start + (i & ~15) * stride, _LINE if stride > 0 else -_LINE
    for k in range(LANES // 16):
        address = addresses[first + np.uintp((LANES // 16 * i + k) & (LANES - 1))] + start
        _prefetch(address)
        _prefetch(address + further)


def _read(context: Any, builder: Any, signature: Any, arguments: Any, kind: ir.Type) -> list[Any]:
    """Emit the reading of one value for each lane, some bytes after its address."""
    first = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    addresses = (builder.load(builder.gep(first, [cgutils.int32_t(lane)])) for lane in range(LANES))
    places = (builder.gep(builder.inttoptr(each, cgutils.voidptr_t), [arguments[1]]) for each in addresses)
    return [builder.load(builder.bitcast(place, kind.as_pointer()), align=1) for place in places]


@intrinsic
def _gather(_: Any, addresses: Any, offset: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = context.get_value_type(tile.dtype)(None)
        for lane, value in enumerate(_read(context, builder, signature, arguments, values.type.element)):
            values = builder.insert_element(values, value, cgutils.int32_t(lane))
        return values

    return tile.dtype(addresses, types.intp, tile), generate


@intrinsic
def _gather_four(_: Any, addresses: Any, offset: Any, tile: Any) -> Any:
    """Do four `_gather` at once, of values that follow each other in memory. It is several times quicker."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def shuffle(first: Any, second: Any, places: Any) -> Any:
            return builder.shuffle_vector(first, second, ir.VectorType(cgutils.int32_t, len(places))(list(places)))

        def weave(first: Any, second: Any, *pattern: int) -> Any:
            return shuffle(first, second, [at + k for at in range(0, LANES, 4) for k in pattern])

        parts = _read(context, builder, signature, arguments, ir.VectorType(context.get_value_type(tile.dtype.real), 4))
        parts = [part for k in range(4) for part in parts[k::4]]
        while len(parts) > 4:
            parts = [shuffle(a, b, range(2 * a.type.count)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        # Transposing within sets of four takes the quickest instructions.
        halves = [[weave(*parts[at : at + 2], k, LANES + k, k + 1, LANES + k + 1) for at in (0, 2)] for k in (0, 2)]
        columns = [weave(*pair, k, k + 1, LANES + k, LANES + k + 1) for pair in halves for k in (0, 2)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(tile.dtype, 4)(addresses, types.intp, tile), generate


@intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(arguments[0], cgutils.voidptr_t), *map(cgutils.int32_t, (0, 2, 1))])

    return types.none(types.intp), generate
