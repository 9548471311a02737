"""The vector type against NumPy."""

import numpy as np
import pytest

pytest.importorskip("numba")

from numba import njit

from stokeserr.compiled.caching import OPTIONS
from stokeserr.compiled.lanes import LANES, decay, grouped
from stokeserr.compiled.memory import load, scratch, source_of


@njit(**OPTIONS)
def decayed(values):
    lanes = grouped(values)
    for i in range(len(lanes)):
        lanes[i] = decay(lanes[i])


@njit(**OPTIONS)
def loaded(source, group, channel, tile):
    load(source, group, channel, grouped(tile))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_exponential_is_good_to_the_rounding_of_its_argument(dtype):
    x = np.linspace(0, 40, 1000 * LANES, dtype=dtype)
    decayed(found := x.copy())
    true = np.exp(-np.minimum(x, 30).astype(np.longdouble))
    assert np.all(np.abs(found / true - 1) < np.finfo(dtype).eps * (20 + x))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("samples", [1, 3, 4, 7, 21])
@pytest.mark.parametrize("layout", ["rising", "falling", "wavelength slowest"])
def test_a_tile_is_the_transpose_of_its_pixels(dtype, samples, layout):
    rng = np.random.default_rng(0)
    data, rows = rng.normal(size=(90, 2, samples)).astype(dtype), rng.permutation(90)[: LANES + 5]
    data = {"rising": data, "falling": data[..., ::-1], "wavelength slowest": np.asfortranarray(data)}[layout]
    loaded(source_of(data, rows, np.array([1, 2])), 1, 1, tile := scratch(dtype, samples))
    last = np.pad(rows[LANES:], (0, LANES - 5), "edge")
    assert np.array_equal(tile.reshape(samples, LANES), 2 * data[last, 1].T)
