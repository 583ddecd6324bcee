"""The error, and the terms whose sum is the controller's output before its limits.

Each `add_` function builds a term's components and returns the rule that gives the term at a time.
Rules reach components only through their argument, so that they serve a cloned model too.
"""

from collections.abc import Callable
from typing import Any

from pyomo.dae import DerivativeVar
from pyomo.environ import Constraint, Expression, Var

from pidflow.blocks.config import has_derivative

Rule = Callable[[Any, float], Any]


def add_error(block: Any) -> None:
    """Add the setpoint and the error. The error is a Var only where it is differentiated."""
    units, doc = block._pv_units, "Setpoint minus measurement"
    block._add_setting("setpoint", block.config.setpoint, guess=0.5, units=units, doc="Setpoint")
    if has_derivative(block.config) and block.config.derivative_on_error:
        block.error = Var(block.time, initialize=0, units=units, doc=doc)
        block.error_eqn = Constraint(block.time, rule=lambda b, t: b.error[t] == _error(b, t), doc=doc)
    else:
        block.error = Expression(block.time, rule=_error, doc=doc)


def add_bias(block: Any) -> Rule:
    """Add the output that the controller gives with no error and no history."""
    block._add_setting("mv_ref", block.config.bias, guess=0.5, units=block._mv_units, doc="Bias")
    return lambda b, t: b.mv_ref[t]


def add_proportional(block: Any) -> Rule:
    """Add Kp * e."""
    units = block._mv_units / block._pv_units
    block._add_setting("gain_p", _given(block, "kp"), guess=0.1, units=units, doc="Proportional gain")
    return lambda b, t: b.gain_p[t] * b.error[t]


def add_integral(block: Any) -> Rule:
    """Add the integral of Ki * e. It is in the output's units, so a change of Ki causes no bump."""
    rate_units = block._mv_units / block.time_units
    units = rate_units / block._pv_units
    block._add_setting("gain_i", _given(block, "ki"), guess=0.1, units=units, doc="Integral gain")
    block.mv_integral_component = Var(block.time, initialize=0, units=block._mv_units, doc="Integral term")
    block.mv_integral_component_dot = DerivativeVar(
        block.mv_integral_component,
        wrt=block.time,
        initialize=0,
        units=rate_units,
        doc="Rate of the integral term",
    )
    return lambda b, t: b.mv_integral_component[t]


def add_derivative(block: Any) -> Rule:
    """Add Kd times the rate of the error, or of minus the measurement."""
    rate_units = block._pv_units / block.time_units
    units = block._mv_units / rate_units
    block._add_setting("gain_d", _given(block, "kd"), guess=0.01, units=units, doc="Derivative gain")
    source = block.error if block.config.derivative_on_error else _add_negative_pv(block)
    block.derivative_term = DerivativeVar(
        source, wrt=block.time, initialize=0, units=rate_units, doc="Rate on which the derivative gain acts"
    )
    # No difference equation reaches the first point. Left free, it would start the loop from a guess.
    block.derivative_term[block.time.first()].fix(0)
    return lambda b, t: b.gain_d[t] * b.derivative_term[t]


def _add_negative_pv(block: Any) -> Any:
    doc = "Minus the measurement, as a Var that can be differentiated"
    block.negative_pv = Var(block.time, initialize=0, units=block._pv_units, doc=doc)
    block.negative_pv_eqn = Constraint(
        block.time, rule=lambda b, t: b.negative_pv[t] == -b.process_var[t], doc=doc
    )
    return block.negative_pv


def _error(b: Any, t: float) -> Any:
    return b.setpoint[t] - b.process_var[t]


def _given(block: Any, gain: str) -> float | None:
    return None if block.config.gains is None else getattr(block.config.gains, gain)
