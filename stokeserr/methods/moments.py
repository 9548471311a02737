"""The method of moments: the weights λ − λc for V, and (λ − λc)² for Q and U."""

from stokeserr.methods.contract import Estimate, Method, Setup
from stokeserr.methods.matched import looking
from stokeserr.methods.weights import moment_weights, ratios_of
from stokeserr.spectra.block import Block

_REACH = 1.9, 2.6  # widths from the centre, beyond which a Gaussian's B_los loses 6 %, and its second moment 0.5 %


def estimate(setup: Setup, block: Block) -> Estimate:
    """Return the ratios of the moments about each pixel's own centre."""
    look = looking.look(setup, block)
    weights = (moment_weights(setup.grid, look.fit.centre, order, setup.continuum) for order in (1, 2))
    return look.estimate(
        setup, "moments", ratios_of(setup, block, look.fit, *weights), _REACH[setup.linear is not None]
    )


METHOD = Method(estimate, uses=("continuum",))
