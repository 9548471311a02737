"""What every method is given, and what it must return."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stokeserr.physics.lines import SpectralLine
from stokeserr.spectra.block import Block, Maps
from stokeserr.spectra.grid import FEWEST_SAMPLES, Grid
from stokeserr.spectra.noise import Noise

_REMEMBERED = 300  # patterns of missing samples, whose matrices are worth keeping from block to block


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that is the same for all the pixels of an inversion, in the units of the grid."""

    grid: Grid
    step: float  #: The grid's unit, in nm.
    lines: tuple[tuple[SpectralLine, float], ...]  #: Each with its distance from the first.
    first: np.ndarray  #: Which samples show the first line's shape: those of its window, or of its core.
    noise: Noise
    circular: float  #: C, per G.
    linear: float | None  #: C₂, per G², if Q and U are to be used.
    averaging: str
    linear_form: str  #: Never "auto".
    blur: float  #: The instrument profile's e-folding half-width.
    blur_given: bool  #: Whether the user said so, or it is a guess from the sampling.
    kind: str  #: One of `formation.KINDS`.
    saturated: bool  #: See `Formation`.
    doppler: float  #: The line's Doppler width.
    dead: np.ndarray  #: The samples that most pixels lack.
    noisy: bool  #: Whether the data have noise, so that a spectrum of zeros cannot be a measurement.
    continuum: float | None
    crosstalk: np.ndarray | None  #: The samples on which to measure cross-talk from I, if it is to be removed.
    compiled: bool  #: Whether to use numba where it can serve.
    lost: float = 0.0  #: The share of the line that lies in samples which were excluded or are missing.
    findings: Any = None  #: What the method's `prepare` has learnt.

    @cached_property
    def core(self) -> "tuple[Setup, slice] | None":
        """The setup and the place of the `first` samples, if they are a part of the window."""
        at = np.flatnonzero(self.first)
        return (
            (self.keeping(self.first), slice(at[0], at[-1] + 1)) if FEWEST_SAMPLES <= at.size < len(self.grid) else None
        )

    def keeping(self, present: np.ndarray) -> "Setup":
        """Return the setup for the samples that are present."""
        if (key := present.tobytes()) in self._kept:
            return self._kept[key]
        crosstalk = None if self.crosstalk is None else self.crosstalk[present]
        grid, noise = self.grid.keeping(present), self.noise.keeping(present)
        lost = self.lost + float(self.grid.share_at(self.grid.x[~present]).sum())
        kept = replace(
            self,
            lost=lost,
            grid=grid,
            noise=noise,
            first=self.first[present],
            dead=self.dead[present],
            crosstalk=crosstalk,
        )
        return self._kept.setdefault(key, kept) if len(self._kept) < _REMEMBERED else kept

    @cached_property
    def _kept(self) -> "dict[bytes, Setup]":
        return {}


class Estimate(NamedTuple):
    """A method's answer, with the pixels along the last axis."""

    values: np.ndarray  #: C B_los, and C₂ B_perp² cos 2Φ and sin 2Φ if Q and U are used.
    covariance: np.ndarray
    centre: np.ndarray
    centre_variance: np.ndarray
    quality: np.ndarray  #: The method's own `Quality` bits.
    irregular: np.ndarray  #: Where a profile is so far from the expected shape that it may hold a spike.
    own: np.ndarray  #: The method's own error, as the rows of `field.systematic.OWN`.
    maps: Maps | None = None  #: Any of the method's own, in their final units.


class Method(NamedTuple):
    """A way to estimate the field from spectra, and what it asks of the survey."""

    estimate: Callable[[Setup, Block], Estimate]
    prepare: Callable[[Setup, Block, list[str]], Setup] | None = None  #: Learns from a sample, and notes what.
    uses: tuple[str, ...] = ()  #: Which of the options ``continuum`` and ``instrument_fwhm`` it heeds.
    window: float = 4.5  #: The half-width that it wants, in line widths.
    end_tolerance: float = 0.003  #: The share of the line's area that averaging the window's ends may cost.
    end_samples: int = 1  #: How many to average at an end that is far from the line, whatever the cost.
    is_lean: Callable[[Setup], bool] | None = None  #: Whether it leaves the samples in place, so blocks can be large.
    flanks: bool = False  #: Whether it reads Q and U of a strong line on its flanks, unless it is told otherwise.
    joint: bool = False  #: Whether it takes all the lines at once. If not, their results are averaged.
    takes_gaps: bool = False  #: Whether it copes with NaN. If not, it is given the samples that a pixel has.
    bridges: Callable[[Setup], bool] | None = None  #: Whether it gives no weight to samples that were filled in.
    effort: float = 1  #: Its work on a sample, over the matched method's, by which numba is chosen.
