"""The rate of the integral term, under each way of keeping it from winding up."""

from typing import Any

from pyomo.environ import Param, units

from pidflow.blocks import cascade, integral_limit
from pidflow.blocks.smooth import smooth_max
from pidflow.blocks.terms import acting_error
from pidflow.options import ControllerAntiwindupType

#: The rate is split into a rising and a falling part, rounded over this many spans per time unit.
_RATE_SMOOTHING = 1e-6
#: What stands in for the span of an output with no limits. It errs on the side of little smoothing.
_UNKNOWN_SPAN = 1e-3


class Integration:
    """Plain integration, and the base of the anti-windup methods."""

    #: Whether the method works by `pull`, and not by `freedom`.
    pulls = False

    def __init__(self, block: Any) -> None:
        """Build the method's smoothing on the block."""

    def freedom(self, b: Any, t: float) -> tuple[Any, Any]:
        """Return smooth flags for the integral being free to rise, and to fall."""
        return 1, 1

    def pull(self, b: Any, t: float) -> Any:
        """Return what the method adds to the rate."""
        return 0

    def rate(self, b: Any, t: float) -> Any:
        """Return the rate of the integral term in automatic."""
        up, down = self.freedom(b, t)
        if b._has("cascade_k"):
            inner_up, inner_down = cascade.freedom(b, t, b.cascade_k)
            up, down = up * inner_up, down * inner_down
        wanted = b.gain_i[t] * acting_error(b, t)
        rate = wanted * down
        if up is not down:
            is_limited = b._bound.has_lower or b._bound.has_upper
            span = b._bound.span(b) if is_limited else _UNKNOWN_SPAN * b._mv_units
            # The sum is rising * up + (wanted - rising) * down, with `rising` written once.
            rate = rate + smooth_max(wanted, 0, _RATE_SMOOTHING * span / b.time_units) * (up - down)
        return integral_limit.restrain(b, t, rate + self.pull(b, t))


class BackCalculation(Integration):
    """The excess over a limit draws the integral back."""

    pulls = True

    def pull(self, b: Any, t: float) -> Any:
        return b.gain_b[t] * (b.manipulated_var[t] - b.mv_unbounded[t])


class Tracking(Integration):
    """The integral draws the unlimited output towards another signal."""

    pulls = True

    def pull(self, b: Any, t: float) -> Any:
        return b.gain_b[t] * (b.tracking[t] - b.mv_unbounded[t])


class _Gated(Integration):
    """A method that switches integration off at the limits."""

    def __init__(self, block: Any) -> None:
        block.conditional_integration_k = _steepness("Steepness with which integration stops at a limit")

    def flags(self, b: Any, t: float) -> tuple[Any, Any]:
        return b._bound.flags(b, b.mv_unbounded[t], b.conditional_integration_k)


class ConditionalIntegration(_Gated):
    """The integral moves only between the limits."""

    def freedom(self, b: Any, t: float) -> tuple[Any, Any]:
        above_lower, above_upper = self.flags(b, t)
        between = above_lower - above_upper
        return between, between


class DirectionalClamping(_Gated):
    """The integral rises only below the upper limit, and falls only above the lower."""

    def freedom(self, b: Any, t: float) -> tuple[Any, Any]:
        above_lower, above_upper = self.flags(b, t)
        return 1 - above_upper, above_lower


_METHODS: dict[ControllerAntiwindupType, type[Integration]] = {
    ControllerAntiwindupType.NONE: Integration,
    ControllerAntiwindupType.CONDITIONAL_INTEGRATION: ConditionalIntegration,
    ControllerAntiwindupType.BACK_CALCULATION: BackCalculation,
    ControllerAntiwindupType.DIRECTIONAL_CLAMPING: DirectionalClamping,
}


def add_antiwindup(block: Any) -> Integration:
    """Build the smoothing that the integral's rate needs, and return the method."""
    config = block.config
    if config.antiwindup_type not in _METHODS:
        raise block._option_error(
            f"{config.antiwindup_type.name} acts once a sample, so a continuous controller cannot have it. "
            "Use BACK_CALCULATION with a short tracking_time."
        )
    if config.integral_limit is not None:
        integral_limit.add_easing(block)
    if config.tracking is not None:
        return Tracking(block)
    if block._watches_inner and cascade.can_block(block):
        block.cascade_k = _steepness("Steepness with which integration stops at an inner loop's limit")
    return _METHODS[config.antiwindup_type](block)


def _steepness(doc: str) -> Any:
    return Param(initialize=200, mutable=True, units=units.dimensionless, doc=doc)
