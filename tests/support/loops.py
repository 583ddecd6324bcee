"""Small control loops whose responses are known in closed form."""

import numpy as np
from idaes.core import FlowsheetBlock
from pyomo.dae import DerivativeVar
from pyomo.environ import ConcreteModel, Constraint, TransformationFactory, Var, units, value

from pidflow import PIDController


def signals(horizon=10, *, times=None, y_units=None, u_units=None):
    """Return a flowsheet in seconds with a measurement `y`, an output `u` and no equations."""
    m = ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=True, time_set=times or [0, horizon], time_units=units.s)
    m.fs.y = Var(m.fs.time, initialize=0, units=y_units)
    m.fs.u = Var(m.fs.time, initialize=0, units=u_units)
    return m


def add_controller(m, block=PIDController, **options):
    m.fs.ctrl = block(process_var=m.fs.y, manipulated_var=m.fs.u, **options)
    return m.fs.ctrl


def add_lag(m, gain, time_constant):
    """Add the plant gain / (time_constant * s + 1), from `u` to `y`."""
    m.fs.dy = DerivativeVar(m.fs.y, initialize=0, units=1 / units.s)
    m.fs.plant = Constraint(
        m.fs.time, rule=lambda fs, t: time_constant * units.s * fs.dy[t] == gain * fs.u[t] - fs.y[t]
    )


def discretise(m, nfe=10, *, radau=False):
    """Apply backward differences, or three-point Radau collocation, which is of fifth order."""
    time = m.fs.time if hasattr(m, "fs") else None
    if radau:
        TransformationFactory("dae.collocation").apply_to(
            m, wrt=time, nfe=nfe, ncp=3, scheme="LAGRANGE-RADAU"
        )
    else:
        TransformationFactory("dae.finite_difference").apply_to(m, wrt=time, nfe=nfe, scheme="BACKWARD")


def controller_alone(measurement=0.0, *, horizon=10, nfe=10, radau=False, **options):
    """Return a closed controller with no plant. The measurement is a number or a function of time."""
    m = signals(horizon)
    add_controller(m, **options)
    discretise(m, nfe, radau=radau)
    for t in m.fs.time:
        m.fs.y[t].fix(measurement(t) if callable(measurement) else measurement)
    m.fs.ctrl.close_loop()
    return m


def first_order_loop(*, plant_gain=2, time_constant=10, horizon=20, nfe=20, radau=False, **options):
    """Return a closed loop around a first-order plant that starts at rest."""
    m = signals(horizon)
    add_lag(m, plant_gain, time_constant)
    add_controller(m, **options)
    discretise(m, nfe, radau=radau)
    m.fs.dy[0].fix(0)
    m.fs.ctrl.close_loop()
    return m


def series(signal, times=None):
    """Return a signal's values at the given times, or at all of them."""
    return np.array([value(signal[t]) for t in (signal.index_set() if times is None else times)])


def read(component, fixed_only=False):
    """Read a model's present values, as a block's `check_values` asks for them."""
    if not component.is_indexed():
        return float(value(component))
    return np.array([var.value for var in component.values() if var.fixed or not fixed_only], dtype=float)
