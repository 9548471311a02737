"""What must not matter to the result."""

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stokeserr import StokesCube, invert
from tests.spectra import HINODE, LINE, as_cube, milne_eddington, noisy

RNG = np.random.default_rng(5)
STOKES = noisy(milne_eddington(RNG.exponential(500, (6, 7)), RNG.uniform(0, 180, (6, 7)), magneto_optical=True))
METHODS = st.sampled_from(["matched", "moments", "derivative"])
AXES = ("y", "x", "stokes", "wavelength")


def reference(method="matched"):
    return invert(as_cube(STOKES, HINODE), LINE, method=method)


def assert_same(field, other, tolerance=1e-5):
    assert list(field) == list(other)
    assert np.array_equal(field.quality, other.quality)
    for name in set(field) - {"QUALITY", "INTENSITY"}:
        assert np.abs(field[name] - other[name]).max() <= tolerance * np.abs(other[name]).max(), name


@given(METHODS, st.permutations(range(4)), st.permutations(range(4)), st.booleans())
def test_the_order_of_axes_parameters_and_wavelengths(method, axes, parameters, falling):
    order = slice(None, None, -1 if falling else 1)
    data = STOKES[:, :, parameters][..., order].transpose(axes)
    names = {"axes": [AXES[i] for i in axes], "stokes": "".join("IQUV"[i] for i in parameters)}
    assert_same(invert(as_cube(data, HINODE[order], **names), LINE, method=method), reference(method))


@given(METHODS, st.floats(-18, 18), st.sampled_from([u.AA, u.m, u.um, u.THz]), st.sampled_from([u.count, u.Jy]))
def test_units_and_scale(method, exponent, unit, data_unit):
    cube = StokesCube(STOKES * 10**exponent * data_unit, (LINE.rest + HINODE * u.nm).to(unit, u.spectral()))
    assert_same(invert(cube, LINE, method=method), reference(method))


@pytest.mark.parametrize("scale", [1e-18, 1e18])
@pytest.mark.parametrize("dtype", ["<f4", ">f4"])
def test_single_precision_at_any_scale(dtype, scale):
    field = invert(as_cube((STOKES * scale).astype(dtype), HINODE), LINE)
    assert {field[name].dtype for name in field} == {np.dtype("f4"), np.dtype("i2")}
    assert np.abs((field.b_los - reference().b_los) / field.b_los_err).max() < 0.01


@given(METHODS)
def test_reversing_v_reverses_the_field(method):
    field, other = reference(method), invert(as_cube(STOKES * [[1], [1], [1], [-1]], HINODE), LINE, method=method)
    assert u.allclose(other.b_los, -field.b_los)
    assert u.allclose(other.b_hi, field.b_hi)
    assert u.allclose(other.inclination_lo, 180 * u.deg - field.inclination_hi, atol=1e-9 * u.deg)


@given(METHODS, st.floats(0, 180))
def test_turning_the_reference_direction_turns_the_azimuth(method, degrees):
    turned, (c, s) = STOKES.copy(), (f(np.radians(2 * degrees)) for f in (np.cos, np.sin))
    turned[:, :, 1:3] = np.einsum("ab,yxbi->yxai", [[c, -s], [s, c]], STOKES[:, :, 1:3])
    field, other = (invert(as_cube(data, HINODE), LINE, method=method, noise=2e-3) for data in (STOKES, turned))
    assert np.abs(np.sin(other.azimuth - field.azimuth - degrees * u.deg)).max() < 1e-6
    assert u.allclose(other.b_perp, field.b_perp, atol=1e-3 * u.G)


@pytest.mark.parametrize("axis", [HINODE * u.nm, HINODE / LINE.rest.value * 299792.458 * u.km / u.s])
def test_offsets_and_velocities_serve_as_wavelengths(axis):
    assert_same(invert(StokesCube(STOKES, axis), LINE), reference())


def test_a_spectrum_serves_as_a_cube():
    assert invert(as_cube(STOKES, HINODE).to_spectrum(), LINE) == reference()


def test_the_input_is_not_changed():
    data = STOKES.copy()
    data.flags.writeable = False
    assert invert(as_cube(data, HINODE), LINE, remove_crosstalk=True).shape == (6, 7)


@pytest.mark.parametrize("shape", [(), (42,), (2, 3, 7), (1, 2, 3, 7)])
def test_any_number_of_leading_axes(shape):
    options = {"noise": 1e-3, "window": 0.04 * u.nm}
    flat = STOKES.reshape(42, 4, -1)
    field = invert(as_cube(flat.reshape(*shape, 4, -1) if shape else flat[0], HINODE), LINE, **options)
    expected = invert(as_cube(STOKES, HINODE), LINE, **options)
    assert field.shape == shape
    assert u.allclose(field.b_los.ravel(), expected.b_los.ravel()[: field.b_los.size], rtol=0.01)


@pytest.mark.parametrize("method", ["matched", "derivative"])
@pytest.mark.parametrize("offsets", [HINODE, np.r_[-0.09, np.linspace(-0.03, 0.03, 103)]], ids=["Hinode", "fine"])
@pytest.mark.parametrize(
    "case", ["plain", "correlated", "IV", "holes", "errors", "cross-talk", "flank", "single precision"]
)
def test_numba_agrees_with_numpy(case, offsets, method, monkeypatch):
    pytest.importorskip("numba")
    rng = np.random.default_rng(6)
    field, velocity = (rng.exponential(600, 333), rng.uniform(0, 180, 333)), rng.normal(size=333) * u.km / u.s
    clean = milne_eddington(*field, offsets, velocity=velocity)
    data = noisy(clean)
    if case == "correlated":
        data = (data + np.roll(data - clean, 1, axis=-1) + clean) / 2
    elif case == "IV":
        data = data[:, [0, 3]]
    elif case == "holes":
        data[:100, 0, 7], data[200] = np.nan, np.inf
        data[np.arange(100, 200), rng.integers(4, size=100), rng.integers(data.shape[-1], size=100)] = np.nan
    fields, error = [], 1e-3 * rng.uniform(0.5, 2, data.shape) if case == "errors" else None
    if case == "errors":
        error[5, 1, 20], error[6, 0, 3:5] = 0, 1e9
    options = {"cross-talk": {"remove_crosstalk": True}, "flank": {"linear_form": "flank"}}.get(case, {})
    options |= {} if offsets is HINODE else {"window": 1 * u.nm}
    for choice in "01":
        monkeypatch.setenv("STOKESERR_NUMBA", choice)
        cube = as_cube(data.astype("f4" if case == "single precision" else "f8"), offsets, error=error)
        fields.append(invert(cube, LINE, method=method, **options))
    assert fields[0] != fields[1], "the kernel did not run"
    assert np.array_equal(fields[0].quality, fields[1].quality)
    tolerance = 0.1 if case == "single precision" else 1e-8  # in σ: either rounds a kilogauss by 1 part in 10⁴
    for name in {"B_LOS", "V_LOS", "B_PERP2_Q", "B_PERP2_U", "B"} & set(fields[0]):
        for key in (name, f"{name}_ERR"):
            assert np.nanmax(np.abs(fields[0][key] - fields[1][key]) / fields[0][f"{name}_ERR"]) < tolerance, key
