"""The spectra behind some maps, by what the maps' header records."""

import json
import logging
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from stokeserr.cube import StokesCube, channels
from stokeserr.errors import InputError, spell
from stokeserr.io.fits.coordinates import map_header
from stokeserr.io.fits.times import DAY, as_date, moment
from stokeserr.maps import FieldMaps, axes_of
from stokeserr.parsing import parse_window
from stokeserr.physics.lines import SpectralLine, known_lines
from stokeserr.plot.models import recorded_lines
from stokeserr.settings import Settings
from stokeserr.spectra.grid import FEWEST_SAMPLES
from stokeserr.survey.axis import ends_of, offsets_of

log = logging.getLogger(__name__)

ROUNDING = 1e-7  #: nm, by which the header's window may miss its samples.
_COARSE = 1e-3  # nm: samples this far apart are neither averaged nor mistaken for each other


def read_spectra(
    field: FieldMaps, paths: Sequence[Path], pixel: tuple[int, ...], given: Mapping[str, Any]
) -> StokesCube:
    """Open the spectra with the options that were recorded, where no others are given."""
    given = {name: value for name, value in given.items() if value is not None}
    recorded = {
        name: each for name, each in json.loads(field.header.get("READOPTS", "{}")).items() if name not in given
    }
    if told := [spell(name, each) for name, each in recorded.items() if name != "format"]:
        log.info("Reading the spectra as they were read for the maps: %s.", " ".join(told))
    if "wavelengths" in recorded:
        recorded["wavelengths"] = _wavelengths(recorded["wavelengths"], paths[0].parent)
    if _frame_windows(field) and len(paths) == field.shape[0]:
        paths = paths[pixel[0] :][:1] or paths[:1]  # a pixel out of range is refused later
    return StokesCube.read(paths, line=_line_of(field), **recorded | given)


def _wavelengths(text: str, folder: Path) -> Path | u.Quantity:
    """Return the recorded values, or their file, which may have been named from another folder."""
    if values := re.fullmatch(r"(\[[-+.,e\d ]+\]) (.+)", text):
        with suppress(ValueError):
            return json.loads(values[1]) * u.Unit(values[2])
    for path in (Path(text).expanduser(), folder / Path(text).name):
        if path.is_file():
            return path
    raise InputError(f"The maps took their wavelengths from {text}, which is not here. Give {spell('wavelengths')}.")


def _line_of(field: FieldMaps) -> SpectralLine | None:
    """Return the line that the reader was told of, from which it may have inferred a unit or chosen an order."""
    if "LINE2" in field.header:
        return None
    named = (line for line in known_lines() if line.name == field.header["LINE"])
    return next(named, None) or SpectralLine(field.header["LINEWAVE"] * u.nm, field.header["LANDE"])


def one_pixel(field: FieldMaps, cube: StokesCube, pixel: tuple[int, ...]) -> tuple[FieldMaps, StokesCube]:
    """Return a pixel's result, and its spectra as they were inverted. Refuse a cube that the maps are not of."""
    one = field.select(**dict(zip(axes_of(field), pixel, strict=True)))
    if _frame_windows(field):
        if math.prod(cube.map_shape) > 1:
            raise _wrong(f"The maps are of separate profiles, and the cube has {cube.map_shape} pixels")
        spectra = cube.select(**dict.fromkeys(cube.map_axes, 0))
        if pixel[0]:
            one = _with_window(one, spectra, _frame_windows(field)[pixel[0]])
    else:
        cube = _inverted_part(field, cube)
        spectra = cube.select(**dict(zip(cube.map_axes, pixel, strict=True)))
    x, (_, low, high) = offsets_of(spectra, one.header["LINEWAVE"]), recorded_lines(one.header)[0]
    if ((x > low - ROUNDING) & (x < high + ROUNDING)).sum() < max(one.header["NSAMPLES"], FEWEST_SAMPLES):
        raise _wrong("The cube lacks samples of the maps' window")
    if "B_PERP" in one and np.isfinite(one.b_perp) and channels(cube) == "IV":
        raise _wrong("The cube has no Q and U, but the maps have a transverse field")
    return one, spectra


def _inverted_part(field: FieldMaps, cube: StokesCube) -> StokesCube:
    """Select and bin as the inversion did, unless the caller has."""
    if (shape := cube.map_shape) != field.shape:
        parts: Any = Settings(select=_options(field).get("select"), bin=_options(field).get("bin"))
        with suppress(InputError):
            cube = cube.select(**parts.select) if parts.select else cube
            cube = cube.binned(**parts.bin) if parts.bin else cube
    if cube.map_shape != field.shape:
        raise _wrong(f"The cube's {shape} pixels do not give the maps' {field.shape}")
    ours, theirs = (moment(header, "-BEG") for header in (map_header(cube), field.coordinates))
    if ours and theirs and abs(ours - theirs) * DAY > 1:
        raise _wrong(f"The cube is of {as_date(ours)} and the maps of {as_date(theirs)}")
    return cube


def _frame_windows(field: FieldMaps) -> dict[int, np.ndarray]:
    """Return the window of each frame after the first, if the maps are a whole series of separate profiles."""
    found = (re.fullmatch(r"Frame (\d+), from (\S+) to (\S+) nm:", text) for text in field.header.get("HISTORY", ()))
    windows = {int(match[1]): np.array(match.groups()[1:], float) for match in found if match}
    return windows if field.shape == (len(windows) + 1,) else {}


def _with_window(one: FieldMaps, cube: StokesCube, ends: np.ndarray) -> FieldMaps:
    """Return a frame with its own window, from the rounded ends that the history keeps."""
    header, rest = one.header.copy(), one.header["LINEWAVE"]
    x = offsets_of(cube, rest) + rest
    first, last = np.abs(x - ends[:, None]).argmin(axis=1)
    header.update(WINDOWLO=x[first], WINDOWHI=x[last], NSAMPLES=abs(last - first) + 1)
    # The intensity tells the cube only if the ends are known exactly.
    exact = "LINE2" not in header and np.abs(np.diff(x)).min() > _COARSE
    return FieldMaps({k: v for k, v in one.arrays.items() if exact or k != "INTENSITY"}, header, one.coordinates)


def _options(field: FieldMaps) -> dict[str, Any]:
    return json.loads(field.header.get("PRPARA1", "{}"))


def check_pixel(field: FieldMaps, x: np.ndarray, intensity: np.ndarray) -> None:
    """Refuse a spectrum that does not give the INTENSITY map, which is the mean I at the ends of a window."""
    if "INTENSITY" not in field or not np.isfinite(recorded := float(field.arrays["INTENSITY"])):
        return
    windows = np.array([ends for _, *ends in recorded_lines(field.header)])
    # The samples of a dense spectrum were averaged in groups.
    most = 1 + ((x > windows[0, 0]) & (x < windows[0, 1])).sum() // max(field.header["NSAMPLES"] - 1, 1)
    levels = [
        np.mean([intensity[np.argsort(np.abs(x - end))[:size]] for end in ends], dtype=float)
        for ends in (*windows, (windows.min(), windows.max()))
        for size in range(1, most + 1)
    ]
    if np.isfinite(levels).all() and not np.isclose(levels, recorded, rtol=3e-6, atol=0).any():
        raise _wrong(f"This pixel's intensity is {levels[0]:.7g} in the cube and {recorded:.7g} in the maps")


def excluded(field: FieldMaps, x: np.ndarray) -> np.ndarray:
    """Tell which offsets from the line the user left out."""
    rest, found = field.header["LINEWAVE"], np.zeros(x.shape, bool)
    for span in map(parse_window, _options(field).get("exclude", ())):
        low, high = ends_of(span, rest, 0.0)
        found |= (x >= low) & (x <= high)
    return found


def _wrong(cause: str) -> InputError:
    return InputError(f"{cause}: give the cube that was inverted.")
