"""Finding a line in an observation's mean profile."""

from typing import NamedTuple

import numpy as np

from stokeserr.spectra.grid import FOURTH_DIFFERENCE, averaged, bell
from stokeserr.spectra.linefit import LEAST_LINE

_TRIMMED, _LONG = 50, 20  # one pixel in this many may hold a cosmic ray; samples enough to tell noise from line
_FINEST, _RATIO, _LOCAL = 0.7, 1.25, 2.5  # trial widths: the least, in steps; their ratio; widths that a trial sees
_SHARE, _FAINTEST = 0.5, 0.002  # what a line must explain of the variance near it, and of the whole profile's
_RANGE = 3000  # widths: no line is so narrow beside the range in which it is looked for
_SEEN = 128  # samples for each trial, which keep the cost in proportion to the profile's length
_PER_WIDTH = 4  # a wider trial sees averaged samples, at least this many in its width


class Feature(NamedTuple):
    """A line in the mean profile."""

    centre: float
    width: float
    amplitude: float
    reach: float = 0.0  #: How far from the centre the most strongly split pixels are polarized.
    split: bool = False  #: Whether that polarization rivals the line, so that `width` may be mostly the splitting.


def mean_profile(intensity: np.ndarray) -> np.ndarray:
    """Average over the pixels, without the extremes, where cosmic rays would be."""
    count = intensity.shape[1]
    cut = -(-count // _TRIMMED) if count > 4 else 0
    return np.sort(intensity, axis=1)[:, cut : count - cut].sum(axis=1) / max(count - 2 * cut, 1)


def roughness(profile: np.ndarray) -> float:
    """Return a robust measure of a profile's noise; 0 if it has too few samples to tell noise from line."""
    return float(np.quantile(np.abs(np.diff(profile, 4)), 0.25)) / FOURTH_DIFFERENCE if len(profile) >= _LONG else 0.0


def find_feature(x: np.ndarray, profile: np.ndarray, expected: float, reach: float) -> Feature | None:
    """Return the line that best fits a Gaussian within `reach`, or its own width, of the expected position."""
    step, span, data = np.median(np.diff(x)), x[-1] - x[0], profile - profile.mean()
    widths = _FINEST * step * _RATIO ** np.arange(max(np.log(span / (1.2 * _FINEST * step)) / np.log(_RATIO), 3))
    widths = widths[widths * _RANGE > min(reach, span)]
    sizes = 2 ** np.log2(np.clip(widths / (_PER_WIDTH * step), 1, max(2 * len(x) / _SEEN, 1))).astype(int)
    floor = max(LEAST_LINE * roughness(profile) ** 2, (1e-6 * np.abs(profile).max()) ** 2)
    trials = []
    for size in np.unique(sizes):
        centre, width = _trials(x, widths[sizes == size], expected, reach)
        amplitude, explained, share, count = _fits(averaged(x, size), averaged(data, size), centre, width)
        real = (share > _SHARE) & (explained * count * size > floor) & (explained > _FAINTEST * data.var())
        score = np.sqrt(explained) * share * bell((centre - expected) / np.maximum(reach, 2 * width))
        trials.append(np.array([score, centre, width, amplitude])[:, real & (count > _LOCAL)])
    found = np.hstack(trials)
    return Feature(*found[1:, found[0].argmax()].tolist()) if found.size else None


def strongest_feature(x: np.ndarray, profile: np.ndarray) -> Feature | None:
    """Return the strongest line, wherever it is."""
    return find_feature(x, profile, (x[0] + x[-1]) / 2, 2 * (x[-1] - x[0]))


def _trials(x: np.ndarray, widths: np.ndarray, expected: float, reach: float) -> np.ndarray:
    """Return the centres and the widths to try."""
    counts = np.minimum(np.maximum(reach, widths), x[-1] - x[0]) * 3 // widths
    pairs = [
        [expected + np.arange(-n, n + 1) * w / 3, np.full(int(2 * n + 1), w)]
        for n, w in zip(counts, widths, strict=True)
    ]
    both = np.concatenate(pairs, axis=1)
    return both[:, (both[0] >= x[0]) & (both[0] <= x[-1])]


@np.errstate(all="ignore")
def _fits(x: np.ndarray, data: np.ndarray, centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return each trial's amplitude, the variance that it explains, that over the variance near it, and its samples."""
    seen, results = min(len(x), _SEEN), [np.empty((4, 0))]
    for part in (slice(at, at + 4096) for at in range(0, len(centre), 4096)):
        near = np.clip(np.searchsorted(x, centre[part]) - seen // 2, 0, len(x) - seen)[:, None] + np.arange(seen)
        t, values = (x[near] - centre[part, None]) / width[part, None], data[near]
        local, shape = bell(t / _LOCAL), bell(t)
        count = local.sum(axis=1)
        local /= count[:, None]
        shape -= np.vecdot(local, shape)[:, None]
        weighted = local * values
        norm, along = np.vecdot(local * shape, shape), np.vecdot(weighted, shape)
        variance = np.vecdot(weighted, values) - weighted.sum(axis=1) ** 2
        results.append(np.array([along / norm, along**2 / norm, along**2 / norm / variance, count]))
    return np.hstack(results)
