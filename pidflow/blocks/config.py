"""The options of `PIDController`, and the defaults that follow from other options."""

import math
from collections.abc import Callable
from enum import Enum
from typing import Any

from pyomo.common.config import Bool, ConfigValue

from pidflow.blocks.base import ControlBlockData
from pidflow.blocks.messages import suggestion
from pidflow.gains import Gains
from pidflow.options import ControllerAntiwindupType, ControllerMVBoundType, ControllerType

_STARTS = ("bumpless", "steady", "integral")
_SHORT_FORM = ("gains", "setpoint", "limits", "bias")


def _member_of(choices: type[Enum]) -> Callable[[Any], Enum]:
    """Return a domain that takes a member, its name, or the like member of IDAES's enum."""

    def member(given: Any) -> Enum:
        is_namesake = isinstance(given, Enum) and type(given).__name__ == choices.__name__
        name = given.name if is_namesake else str(given).upper()
        if name not in choices.__members__:
            raise ValueError(
                f"{given!r} is not a {choices.__name__}. {suggestion(str(given), choices.__members__)}"
            )
        return choices[name]

    return member


def _start(given: Any) -> str:
    if not isinstance(given, str) or given not in _STARTS:
        raise ValueError(f"{given!r} is not a way to start. {suggestion(str(given), _STARTS)}")
    return given


def _gains(given: Any) -> Gains:
    if not isinstance(given, Gains):
        raise ValueError(f"expected Gains(kp, ki, kd) or Gains.standard(kc, ti, td); got {given!r}.")
    return given


def _pair(given: Any) -> tuple[Any, Any]:
    try:
        lower, upper = given
    except (TypeError, ValueError):
        raise ValueError(f"expected (lower, upper), with None for no limit; got {given!r}.") from None
    return lower, upper


CONFIG = ControlBlockData.CONFIG()
for _name, _domain, _description in (
    ("process_var", None, "The measurement: a Var, an Expression or a slice, over time"),
    ("manipulated_var", None, "The output: a Var or a slice, over time"),
    ("gains", _gains, "Gains, at which gain_p, gain_i and gain_d are fixed"),
    ("setpoint", None, "The value at which the setpoint is fixed"),
    ("limits", _pair, "The output's (lower, upper) limits; None for a side without one"),
    ("bias", None, "The value at which mv_ref is fixed; 0 if gains are given"),
    ("start", _start, "How the controller starts: 'bumpless', 'steady' or 'integral'"),
    ("controller_type", _member_of(ControllerType), "Follows from the gains; PI without them"),
    ("mv_bound_type", _member_of(ControllerMVBoundType), "SMOOTH_BOUND with limits; NONE without them"),
    ("antiwindup_type", _member_of(ControllerAntiwindupType), "DIRECTIONAL_CLAMPING with limits, or NONE"),
    ("calculate_initial_integral", Bool, "Take the first output as given; True with integral action"),
):
    CONFIG.declare(_name, ConfigValue(domain=_domain, description=_description))
CONFIG.declare(
    "derivative_on_error",
    ConfigValue(default=False, domain=Bool, description="Differentiate the error, not the measurement"),
)


def has_integral(config: Any) -> bool:
    """Tell whether the controller has an integral term."""
    return config.controller_type in (ControllerType.PI, ControllerType.PID)


def has_derivative(config: Any) -> bool:
    """Tell whether the controller has a derivative term."""
    return config.controller_type in (ControllerType.PD, ControllerType.PID)


def resolve(block: Any) -> None:
    """Fill in the options that were left out, convert values to the loop's units, and refuse conflicts.

    Afterwards `start` is None only where `calculate_initial_integral` is True in IDAES's sense.
    """
    _resolve_type(block)
    _resolve_start(block)
    _resolve_values(block)
    _resolve_bound(block)
    _resolve_antiwindup(block)


def _resolve_type(block: Any) -> None:
    config, gains = block.config, block.config.gains
    if config.controller_type is None:
        terms = "PI" if gains is None else "P" + "I" * (gains.ki != 0) + "D" * (gains.kd != 0)
        config.controller_type = ControllerType[terms]
    if gains is None:
        return
    for name, gain, is_built in (
        ("ki", gains.ki, has_integral(config)),
        ("kd", gains.kd, has_derivative(config)),
    ):
        if gain != 0 and not is_built:
            raise block._option_error(
                f"the gains have {name}={gain:g}, which a {config.controller_type.name} controller would "
                f"ignore. Leave out controller_type, or set {name} to 0."
            )


def _resolve_start(block: Any) -> None:
    config = block.config
    if config.calculate_initial_integral is not None:
        if config.start is not None:
            raise block._option_error("start and calculate_initial_integral both say how to start. Give one.")
        config.start = None if config.calculate_initial_integral else "integral"
        return
    if not has_integral(config):
        if config.start == "bumpless":
            raise block._option_error(
                f"start='bumpless' sets the integral, and a {config.controller_type.name} controller has "
                "none. Set bias= to the starting output, or use controller_type PI or PID, where ki may be 0."
            )
        config.start = config.start or "integral"
    elif any(config[option] is not None for option in _SHORT_FORM):
        config.start = config.start or "bumpless"
    config.calculate_initial_integral = config.start in (None, "bumpless")


def _resolve_values(block: Any) -> None:
    config = block.config
    if config.setpoint is not None:
        config.setpoint = block._number("setpoint", config.setpoint, block._pv_units)
    if config.bias is not None:
        config.bias = block._number("bias", config.bias, block._mv_units)
    elif config.gains is not None:
        config.bias = 0.0
    if config.limits is None:
        return
    lower, upper = (
        absent if given is None else block._number("a limit", given, block._mv_units, finite=False)
        for given, absent in zip(config.limits, (-math.inf, math.inf), strict=True)
    )
    if lower >= upper:
        raise block._option_error(f"the lower limit, {lower:g}, must be below the upper limit, {upper:g}.")
    config.limits = (lower, upper)


def _resolve_bound(block: Any) -> None:
    config = block.config
    sides = None if config.limits is None else sum(map(math.isfinite, config.limits))
    if config.mv_bound_type is ControllerMVBoundType.LOGISTIC and sides not in (None, 2):
        raise block._option_error(
            f"a logistic bound needs two finite limits; got {config.limits}. SMOOTH_BOUND takes just one."
        )
    if sides == 0:
        config.limits, config.mv_bound_type = None, ControllerMVBoundType.NONE
    elif config.mv_bound_type is None:
        config.mv_bound_type = ControllerMVBoundType.SMOOTH_BOUND if sides else ControllerMVBoundType.NONE


def _resolve_antiwindup(block: Any) -> None:
    config = block.config
    if config.antiwindup_type is None:
        # Not with a logistic bound, where anti-windup leaves an offset.
        clips = config.limits is not None and config.mv_bound_type is ControllerMVBoundType.SMOOTH_BOUND
        config.antiwindup_type = "DIRECTIONAL_CLAMPING" if clips and has_integral(config) else "NONE"
    if config.antiwindup_type is ControllerAntiwindupType.NONE:
        return
    # Each first sentence is IDAES's, which its tests and its users' match.
    if not has_integral(config):
        raise block._option_error(
            "User specified antiwindup method for controller without integral action. "
            "Leave out antiwindup_type, or use a PI or PID controller."
        )
    if config.mv_bound_type is ControllerMVBoundType.NONE:
        raise block._option_error(
            "User specified antiwindup method for unbounded MV. Leave out antiwindup_type, or give limits=."
        )
