"""The gains of a PID controller, from any of the usual forms."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, Self

from pidflow.errors import SpecificationError

IntegralTime = float | Literal["none"] | None


@dataclass(frozen=True)
class Gains:
    """The gains of C(s) = kp + ki/s + kd*s, which acts on the error, setpoint - measurement.

    They are plain numbers in the units of the loop, and take the sign of the process gain.

    Attributes:
        kp: Proportional gain, in output / measurement.
        ki: Integral gain, in output / (measurement * time).
        kd: Derivative gain, in output * time / measurement.

    Example:
        >>> Gains.standard(2, ti=4, td=0.5)
        Gains(kp=2.0, ki=0.5, kd=1.0)
    """

    kp: float
    ki: float = 0.0
    kd: float = 0.0

    def __post_init__(self) -> None:
        for name in ("kp", "ki", "kd"):
            object.__setattr__(self, name, _finite(name, getattr(self, name)))
        if min(self.kp, self.ki, self.kd) < 0 < max(self.kp, self.ki, self.kd):
            raise SpecificationError(
                f"The gains have mixed signs: kp={self.kp:g}, ki={self.ki:g}, kd={self.kd:g}. "
                "Give them all the sign of the process gain: negative if raising the output lowers "
                "the measurement."
            )

    @classmethod
    def standard(cls, kc: float, ti: IntegralTime = None, td: float = 0.0) -> Self:
        """Return the gains of the standard (ISA) form, kc * (1 + 1/(ti*s) + td*s).

        A `ti` of None, "none", 0 or infinity means no integral action.
        """
        kc, ti, td = _finite("kc", kc), _integral_time(ti), _time("td", td)
        return cls(kc, kc / ti, kc * td)

    @classmethod
    def series(cls, kc: float, ti: IntegralTime = None, td: float = 0.0) -> Self:
        """Return the gains of the series (interacting) form, kc * (1 + 1/(ti*s)) * (1 + td*s).

        A `ti` of None, "none", 0 or infinity means no integral action.
        """
        kc, ti, td = _finite("kc", kc), _integral_time(ti), _time("td", td)
        return cls(kc * (1 + td / ti), kc / ti, kc * td)


def _finite(name: str, given: object) -> float:
    if isinstance(given, bool) or not isinstance(given, Real):
        shown = repr(given) if isinstance(given, str) else str(given)
        raise SpecificationError(f"{name} must be a plain number in the units of the loop; got {shown}.")
    if not math.isfinite(given):
        raise SpecificationError(f"{name} must be finite; got {given}.")
    return float(given) + 0.0  # Adding zero turns -0.0 into 0.0.


def _time(name: str, given: object) -> float:
    time = _finite(name, given)
    if time < 0:
        raise SpecificationError(
            f"{name} is a time and cannot be negative; got {time:g}. The sign of the controller goes in kc."
        )
    return time


def _integral_time(given: object) -> float:
    if given is None or (isinstance(given, str) and given.lower() == "none"):
        return math.inf
    if isinstance(given, Real) and float(given) == math.inf:
        return math.inf
    return _time("ti", given) or math.inf
