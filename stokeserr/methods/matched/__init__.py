"""The matched method: weights with the shape of the line's own derivatives, widened where the field is strong."""

from stokeserr.errors import spell
from stokeserr.methods.contract import Estimate, Method, Setup
from stokeserr.methods.matched.looking import is_compiled, look
from stokeserr.physics.formation import ORDINARY
from stokeserr.physics.profiles import FWHM_PER_WIDTH
from stokeserr.spectra.block import Block


def prepare(setup: Setup, sample: Block, notes: list[str]) -> Setup:
    """Say what is assumed of the instrument."""
    if setup.linear is not None and setup.linear_form == "whole" and not setup.blur_given:
        notes.append(
            f"The instrument profile is taken to be {1e3 * FWHM_PER_WIDTH * setup.blur * setup.step:.3g} pm wide, "
            "from the sampling. If it is much wider, B_PERP of a saturated line is too low: give "
            f"{spell('instrument_fwhm')}."
        )
    return setup


def estimate(setup: Setup, block: Block) -> Estimate:
    """Return the matched estimates."""
    found = look(setup, block)
    # Read against its kind, a line is as far off as with the least-squares formula.
    apt = setup.linear is None or (setup.linear_form == "flank") == (setup.kind != ORDINARY)
    return found.estimate(setup, "matched" if apt else "derivative", found.ratios)


def _bridges(setup: Setup) -> bool:
    return setup.linear_form in ("whole", "flank")


# Only its widest weights reach the window's ends at all, so it can afford to average more of them.
METHOD = Method(
    estimate,
    prepare,
    ("instrument_fwhm",),
    end_tolerance=0.03,
    end_samples=4,
    is_lean=is_compiled,
    flanks=True,
    bridges=_bridges,
)
