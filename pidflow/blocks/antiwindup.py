"""The rate of the integral term, under each way of keeping it from winding up at a limit."""

import math
from typing import Any

from pyomo.environ import Param, units

from pidflow.blocks.base import Reader
from pidflow.blocks.limits import SmoothBound, require_positive
from pidflow.blocks.smooth import smooth_max, smooth_step
from pidflow.gains import Gains
from pidflow.options import ControllerAntiwindupType

#: Clamping splits the rate into a rising and a falling part, rounded over this many spans per time unit.
_RATE_SMOOTHING = 1e-6


class Integration:
    """Plain integration, and the base of the anti-windup methods."""

    def __init__(self, block: Any) -> None:
        """Build the method's settings on the block."""

    def rate(self, b: Any, t: float) -> Any:
        """Return the rate of the integral term."""
        return b.gain_i[t] * b.error[t]

    def at_rest(self, b: Any, t: float) -> Any:
        """Return the equation which says that the integral has come to rest."""
        if not isinstance(b._bound, SmoothBound):
            return b.process_var[t] == b.setpoint[t]
        # A zero rate would not do: past a limit it holds for any integral, or for none. This says
        # that integrating for longer would not move the output, so the error is 0 or a limit is
        # reached. Any duration will do, and the horizon keeps the drift from smoothing negligible.
        horizon = (b.time.last() - b.time.first()) * b.time_units
        further = b.mv_unbounded[t] + horizon * b.gain_i[t] * b.error[t]
        return b.mv_unbounded[t] == b._bound.apply(b, further)

    def check_values(self, b: Any, read: Reader) -> None:
        """Refuse settings that make no sense."""


class BackCalculation(Integration):
    """The excess over a limit draws the integral back."""

    def __init__(self, block: Any) -> None:
        held = _tracking_gain(block.config.gains)
        block._add_setting("gain_b", held, guess=0.1, units=1 / block.time_units, doc="Back-calculation gain")

    def rate(self, b: Any, t: float) -> Any:
        return super().rate(b, t) + b.gain_b[t] * (b.manipulated_var[t] - b.mv_unbounded[t])

    def at_rest(self, b: Any, t: float) -> Any:
        return self.rate(b, t) == 0

    def check_values(self, b: Any, read: Reader) -> None:
        fixed = read(b.gain_b, fixed_only=True)
        if fixed.size and not 0 <= fixed.min() <= fixed.max() < math.inf:
            gain = read(b.gain_b)
            requirement = "must be finite and not negative, whatever the sign of the other gains"
            b._refuse(b.gain_b, gain, ~((gain >= 0) & (gain < math.inf)), requirement)


class _Gated(Integration):
    """A method that switches integration off at the limits."""

    def __init__(self, block: Any) -> None:
        block.conditional_integration_k = Param(
            initialize=200,
            mutable=True,
            units=units.dimensionless,
            doc="Steepness with which integration stops at a limit",
        )

    def gates(self, b: Any, t: float) -> tuple[Any, Any]:
        """Return smooth flags for the unlimited output being above the lower limit, and the upper."""
        bound = b._bound

        def above(limit: Any) -> Any:
            return smooth_step((b.mv_unbounded[t] - limit) / bound.span(b), b.conditional_integration_k)

        return above(b.mv_lb) if bound.has_lower else 1, above(b.mv_ub) if bound.has_upper else 0

    def check_values(self, b: Any, read: Reader) -> None:
        require_positive(b.conditional_integration_k, read)


class ConditionalIntegration(_Gated):
    """The integral moves only between the limits."""

    def rate(self, b: Any, t: float) -> Any:
        above_lower, above_upper = self.gates(b, t)
        return super().rate(b, t) * (above_lower - above_upper)


class DirectionalClamping(_Gated):
    """The integral rises only below the upper limit, and falls only above the lower."""

    def rate(self, b: Any, t: float) -> Any:
        above_lower, above_upper = self.gates(b, t)
        wanted = super().rate(b, t)
        rising = smooth_max(wanted, 0, _RATE_SMOOTHING * b._bound.span(b) / b.time_units)
        # This is rising * (1 - above_upper) + (wanted - rising) * above_lower, with `rising` written once.
        return wanted * above_lower + rising * (1 - above_upper - above_lower)


INTEGRATIONS: dict[ControllerAntiwindupType, type[Integration]] = {
    ControllerAntiwindupType.NONE: Integration,
    ControllerAntiwindupType.CONDITIONAL_INTEGRATION: ConditionalIntegration,
    ControllerAntiwindupType.BACK_CALCULATION: BackCalculation,
    ControllerAntiwindupType.DIRECTIONAL_CLAMPING: DirectionalClamping,
}


def _tracking_gain(gains: Gains | None) -> float | None:
    """Return 1/Tt by the usual rule, Tt = sqrt(Ti * Td) or else Ti, where the gains define it."""
    if gains is None:
        return None
    if gains.kd != 0:
        return math.sqrt(gains.ki / gains.kd)
    return gains.ki / gains.kp if gains.kp != 0 else None
