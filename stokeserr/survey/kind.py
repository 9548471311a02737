"""What kind of line the mean profile shows, and how far its window may reach."""

import numpy as np
from scipy.optimize import least_squares

from stokeserr.physics.formation import DAMPED, ORDINARY, SATURATION, Formation
from stokeserr.spectra.grid import FILTERGRAPH, averaged, bell
from stokeserr.survey.feature import Feature, roughness

_DEEP = 0.4  # of the continuum: a shallower line is not saturated
_GAUSSIAN, _FLAT = 0.001, 0.015  # of the depth: the misfit of a Gaussian that is perfect; the rise of a continuum
_GONE = 2.5, 3.3  # widths at which a Gaussian has ended, and to which its continuum must then be seen
_WINGS = 0.12  # of the depth: the rise from 3 to 6 times the flanks' distance. Fe I 630 has a sixth of that
_FLANK = 1.8  # Doppler widths from a damped line's centre to its steepest point
_CORE, _FEWEST = 4.5, 4.5  # Doppler widths, and steps, to either side of a core
_SPLIT = 1.9  # of the greatest splitting: room for the Gaussian that spans a fully split line
_TAIL, _LEAST = 5.0, 2.8  # Doppler widths beyond the outermost component; observed widths that a window always has


def classify(x: np.ndarray, profile: np.ndarray, line: Feature, guide: Formation | None) -> Formation:
    """Return the line's kind and Doppler width, from the profile in a wide window and from the catalogue's `guide`."""
    x, profile = (averaged(each, len(x) // 500 + 1) for each in (x, profile))
    if guide is None and line.amplitude < 0 and (flank := _flank_between_wings(x, profile)):
        return Formation(DAMPED, flank / _FLANK)
    if guide is None:
        return Formation(ORDINARY, line.width / (SATURATION if -line.amplitude > _DEEP * profile.max() > 0 else 1))
    if guide.kind == ORDINARY or _is_gaussian(x, profile, line):
        return guide._replace(kind=ORDINARY, doppler=min(guide.doppler, line.width))
    return guide


def core(x: np.ndarray, profile: np.ndarray, line: Feature, doppler: float) -> tuple[float, float]:
    """Return the middle of the core, about which the profile is most nearly even, and its half-width."""
    step = float(np.median(np.diff(x)))
    half = max(_CORE * doppler, _FEWEST * step)
    centres = line.centre + np.linspace(-1, 1, 81)[:, None] * max(doppler, line.width / 4)
    sides = [np.interp(centres + side * np.linspace(0, half, 30), x, profile) for side in (-1, 1)]
    return float(centres[np.abs(sides[0] - sides[1]).sum(axis=1).argmin(), 0]), half


def farthest(line: Feature, guide: Formation | None, splitting: float) -> float:
    """Return how far a known line can reach. Beyond that an umbra has only blends, which would make results differ."""
    return np.inf if guide is None else max(splitting + _TAIL * guide.doppler, _SPLIT * splitting, _LEAST * line.width)


def _is_gaussian(x: np.ndarray, profile: np.ndarray, line: Feature) -> bool:
    """Tell whether a Gaussian fits. A short scan may hold the core alone, so only a perfect fit counts there."""
    t, depth = (x - line.centre) / line.width, (profile - profile.mean()) / np.ptp(profile)

    def residual(p: np.ndarray) -> np.ndarray:
        return p[0] + p[1] * bell((t - p[2]) * p[3]) - depth

    # Doppler shifts give the mean of many Gaussians a flatter top or a pedestal, but no wings.
    reach, noise = min(-t[0], t[-1]), roughness(depth)
    if reach > _GONE[1] and np.ptp(depth[np.abs(t) > _GONE[0]]) < max(_FLAT, 6 * noise):
        return True
    missed = least_squares(residual, [0, np.sign(line.amplitude), 0, 1]).fun
    return len(x) > 6 and bool(missed.std() < max(_GAUSSIAN, 1.5 * noise * (reach > _GONE[0])))


def _flank_between_wings(x: np.ndarray, profile: np.ndarray) -> float | None:
    """Return the distance from the centre to the steepest points, if broad wings rise beyond them on both sides."""
    if len(x) <= FILTERGRAPH:
        return None
    slope, middles = np.diff(profile) / np.diff(x), (x[1:] + x[:-1]) / 2
    blue, red = middles[slope.argmin()], middles[slope.argmax()]
    centre, flank, depth = (blue + red) / 2, (red - blue) / 2, np.ptp(profile)
    near, far = np.interp(centre + flank * np.array([[-3, 3], [-6, 6]]), x, profile)
    rises = (far - near).min() > max(_WINGS * depth, 8 * roughness(profile))
    return float(flank) if flank > 0 and rises and depth > _DEEP * profile.max() else None
