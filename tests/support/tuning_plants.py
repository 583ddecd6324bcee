"""Linear plants, as plain Pyomo models, on which the best gains are known."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pidflow import DeadTime, Gains, PIDController

PI = Gains(0.3, 0.1)


def lag_and_delay(
    *, nfe=60, horizon=20, gain=1, tau=1, delay=1, setpoint=1, load=0, gains=PI, radau=False, **options
):
    """gain exp(-delay s) / (tau s + 1), from 0. The setpoint and the load act from the start."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, horizon))
    m.y, m.u, m.upset = (pyo.Var(m.time, initialize=0) for _ in range(3))
    m.gain = pyo.Param(initialize=gain, mutable=True)
    m.gain_now = pyo.Expression(m.time, rule=lambda m, t: m.gain)
    m.dy = DerivativeVar(m.y)
    if delay:
        m.pipe = DeadTime(input=m.u, delay=delay, history=0, time=m.time)
    felt = m.pipe.output if delay else m.u
    m.plant = pyo.Constraint(
        m.time, rule=lambda m, t: tau * m.dy[t] == m.gain * (felt[t] + m.upset[t]) - m.y[t]
    )
    options = {name: given(m) if name == "schedule_var" else given for name, given in options.items()}
    m.ctrl = PIDController(
        process_var=m.y,
        manipulated_var=m.u,
        gains=gains,
        setpoint=setpoint,
        start="integral",
        time=m.time,
        **options,
    )
    if radau:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=nfe, ncp=3, scheme="LAGRANGE-RADAU")
    else:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=nfe, scheme="BACKWARD")
    m.upset.fix(load)
    m.y[0].fix(0)
    if m.ctrl.component("mv_integral_component") is not None:
        m.ctrl.mv_integral_component[0].fix(0)
    m.ctrl.close_loop()
    return m
