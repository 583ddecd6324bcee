"""The limit of speed: the steam tank reduced by hand to three unknowns, and marched inside CasADi."""

import casadi as ca
import numpy as np

from pidflow.properties import flash, helmholtz
from pidflow.properties.constants import CRITICAL_DENSITY, CRITICAL_TEMPERATURE, GAS_CONSTANT, VAPOUR

CV, VOLUME, FEED, OUTLET, SETPOINT, KI, SMOOTHING = 1e-3, 2.0, 5e4, 101325.0, 3e5, 1e-5, 1e-4
# The unknowns are the temperature, the molar density and the integral term, over these sizes.
SIZES = np.array([400.0, 100.0, 1.0])


def vapour(scaled):
    """Pressure, enthalpy and density."""
    temperature, density = scaled[0] * SIZES[0], scaled[1] * SIZES[1]
    tau = CRITICAL_TEMPERATURE / temperature
    residual, rt = helmholtz.Residual(density / CRITICAL_DENSITY, tau, ca.exp), GAS_CONSTANT * temperature
    enthalpy = rt * (1 + helmholtz.ideal_t(tau, ca.exp) + residual.t + residual.d)
    return density * rt * (1 + residual.d), enthalpy, density


def compile_march(nfe, horizon=12.0):
    """A function from the proportional gain to the valve's openings after the first time."""
    unknowns, before = ca.SX.sym("unknowns", 3), ca.SX.sym("before", 3)
    supply, kp, step = ca.SX.sym("supply"), ca.SX.sym("kp"), horizon / nfe
    pressure, enthalpy, density = vapour(unknowns)
    error = SETPOINT - pressure
    unlimited = kp * error + unknowns[2]
    raised = (unlimited + ca.sqrt(unlimited**2 + SMOOTHING**2)) / 2
    opening = (raised + 1 - ca.sqrt((raised - 1) ** 2 + SMOOTHING**2)) / 2
    inflow, outflow = CV * opening * ca.sqrt(supply**2 - pressure**2), CV * ca.sqrt(pressure**2 - OUTLET**2)
    held = ca.vertcat(VOLUME * density, VOLUME * (density * enthalpy - pressure), unknowns[2])
    rates = ca.vertcat(inflow - outflow, inflow * FEED - outflow * enthalpy, KI * error)
    residuals = ca.cse((held - before - step * rates) / [200, 1e7, 1])
    equations = ca.Function("equations", [unknowns, before, supply, kp], [residuals])
    newton = ca.rootfinder("newton", "fast_newton", equations, {"abstol": 1e-11})
    outputs = ca.Function("outputs", [unknowns, kp], [held, opening], {"cse": True})

    state, inputs = ca.MX.sym("state", 6), ca.MX.sym("inputs", 2)
    root = newton(state[:3], state[3:], inputs[0], inputs[1])
    now_held, now_open = outputs(root, inputs[1])
    march = ca.Function("step", [state, inputs], [ca.vertcat(root, now_held), now_open]).mapaccum(nfe)

    first_pressure = np.sqrt((5e5**2 + OUTLET**2) / 2)
    thermal = np.array(flash.single_phase(VAPOUR, first_pressure, FEED)) / SIZES[:2]
    supplies = np.where(np.arange(1, nfe + 1) >= nfe / 2, 5.5e5, 5e5)
    gain = ca.MX.sym("gain")
    first = ca.vertcat(*thermal, 1 - gain * (SETPOINT - first_pressure))
    all_inputs = ca.vertcat(ca.DM(supplies).T, ca.repmat(gain, 1, nfe))
    whole = ca.Function("whole", [gain], [march(ca.vertcat(first, outputs(first, gain)[0]), all_inputs)[1]])
    return lambda new_gain: whole(new_gain).full().ravel()
