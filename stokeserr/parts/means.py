"""The mean field and the magnetic flux of a region."""

import logging
import warnings
from typing import Any

import astropy.units as u
import numpy as np

from stokeserr.errors import InputError, ValidityWarning, spell
from stokeserr.field import vector
from stokeserr.field.quality import Quality
from stokeserr.io.fits.coordinates import select_axes
from stokeserr.maps import FieldMaps, axes_of
from stokeserr.operators import Measurement
from stokeserr.times import CARD

log = logging.getLogger(__name__)

_LINEAR = ("B_LOS", "B_PERP2_Q", "B_PERP2_U", "V_LOS", "B_NULL", "B_NULL2")
_COMMON = 0.1  # of a region's pixels: a doubt that fewer share is no doubt about their mean
_DERIVED = Quality.NO_DATA | Quality.NO_LINE | Quality.V_UNDETECTED | Quality.LINEAR_UNDETECTED


class _Region:
    """Some pixels of each frame."""

    def __init__(self, field: FieldMaps, where: Any) -> None:
        if "RESOLUTION" in field:
            raise InputError(
                "These maps are smoothed, so the errors of their pixels are correlated and cannot be summed. Invert "
                f"without {spell('regularize')}: a mean needs no smoothing."
            )
        self.arrays, self.axes = field.arrays, tuple(i for i, name in enumerate(axes_of(field)) if name in ("x", "y"))
        where = np.asarray(True if where is None else where)
        if where.dtype != bool or where.shape != field.shape[len(field.shape) - where.ndim :]:
            raise InputError(
                f"where must be an array of True and False in the shape of the maps, {field.shape}, or of a frame."
            )
        if not where.any():
            raise InputError("where is False in every pixel, so the region is empty.")
        self.where = np.broadcast_to(where, field.shape)
        self.used = self.having("B_LOS")
        self.missing = (self.where & ~self.used).any(axis=self.axes)

    def having(self, name: str) -> np.ndarray:
        return self.where & np.isfinite(self.arrays[name])

    def mean(self, values: np.ndarray, used: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=self.axes, where=used, dtype=float) / used.sum(axis=self.axes)

    def measured(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a linear map's mean, and its error."""
        used, variance = self.having(name), self.arrays[f"{name}_ERR"].astype(float) ** 2
        return self.mean(self.arrays[name], used), np.sqrt(self.mean(variance, used) / used.sum(axis=self.axes))


@np.errstate(all="ignore")
def mean(field: FieldMaps, where: Any) -> FieldMaps:
    """Do the work of `FieldMaps.mean`."""
    region, linear = _Region(field, where), {}
    for name in (name for name in _LINEAR if name in field):
        linear[name], linear[f"{name}_ERR"] = region.measured(name)
    bits = [flag for flag in Quality if not flag & _DERIVED]
    flags = sum(flag.value * (region.mean(field.flagged(flag), region.used) > _COMMON) for flag in bits)
    flags |= region.missing * Quality.SAMPLES_MISSING.value
    linear["QUALITY"] = np.where(region.used.any(axis=region.axes), flags, Quality.NO_DATA.value).astype(np.int16)
    linear |= dict.fromkeys(vector.HIDDEN, np.zeros_like(linear["B_LOS"]))
    averaged = {
        name: region.mean(field.arrays[name], region.having(name))
        for name in ("INTENSITY", "B_LOS_SYS", "AZIMUTH_SYS")
        if name in field
    }
    if "B_PERP_SYS" in field:  # each pixel's share counts as much as the pixel does in the mean of B_perp²
        perp, used = field.arrays["B_PERP"].astype(float), region.having("B_PERP")
        linear["OWN_PERP"] = np.nan_to_num(
            region.mean(field.arrays["B_PERP_SYS"] * perp, used) / region.mean(perp**2, used)
        )
        linear["OWN_LOS"] = np.nan_to_num(averaged["B_LOS_SYS"] / np.abs(linear["B_LOS"]), posinf=0)
    maps = vector.describe({name: np.ravel(values) for name, values in linear.items()}, field.header["CONFLEVL"])
    maps = {name: values.reshape(np.shape(linear["B_LOS"])) for name, values in maps.items() if name in field}

    header, axes = field.header.copy(), axes_of(field)
    kept = [name for name in axes if name not in ("x", "y")]
    header["MAPAXES"] = ",".join(kept)
    header.add_history(f"The mean of up to {np.max(region.used.sum(axis=region.axes))} pixels.")
    if not kept and field.time is not None and field.time.size > 1:
        del header[CARD]
    coordinates = select_axes(field.coordinates, [len(axes) - axes.index(name) for name in reversed(kept)])
    return FieldMaps(
        maps | {name: np.asarray(values) for name, values in averaged.items()}, header, coordinates, field.inputs
    )


@np.errstate(all="ignore")
def flux(field: FieldMaps, where: Any) -> Measurement:
    """Do the work of `FieldMaps.flux`."""
    region, area = _Region(field, where), _pixel_area(field)
    if region.missing.any():
        share = 1 - region.used.sum() / region.where.sum()
        warnings.warn(
            f"{share:.1%} of the region has no field, and adds nothing to the flux.", ValidityWarning, stacklevel=4
        )
    return Measurement(
        *((each * region.used.sum(axis=region.axes) * u.G * area).to(u.Mx) for each in region.measured("B_LOS"))
    )


def _pixel_area(field: FieldMaps) -> u.Quantity:
    """Return the area of a pixel in the plane of the sky, at the distance of the Sun's centre."""
    wcs = field.wcs
    if (
        not {"x", "y"} <= set(axes_of(field))
        or not wcs.has_celestial
        or not wcs.wcs.ctype[wcs.wcs.lng].startswith("HPLN")
    ):
        raise InputError(
            "A flux needs the size of a pixel, but these maps have no solar coordinates in x and y. Give the cube a "
            "header with HPLN-TAN and HPLT-TAN axes, or multiply the mean B_los by the region's area."
        )
    if "DSUN_OBS" not in field.coordinates:
        log.warning("The header has no DSUN_OBS, so the Sun is taken to be 1 au away.")
    distance = field.coordinates.get("DSUN_OBS", u.au.to(u.m)) * u.m
    return wcs.celestial.proj_plane_pixel_area().to_value(u.sr) * distance**2
