"""Checks a steam-tank result without pidflow's equations: its openings drive a CoolProp tank."""

import CoolProp
import numpy as np
from scipy.optimize import brentq, root
from support.steam_cases import OPENING, PRESSURE

_WATER = CoolProp.AbstractState("HEOS", "Water")


def _holdup(pressure, enthalpy, volume):
    _WATER.update(CoolProp.HmolarP_INPUTS, enthalpy, pressure)
    moles = volume * _WATER.rhomolar()
    return np.array([moles, moles * enthalpy - pressure * volume])


def _flow(cv, opening, upstream, downstream, law):
    drive = upstream**2 - downstream**2
    if law == "signed":
        return cv * opening * drive / (drive**2 + 1e12) ** 0.25
    return cv * abs(opening) * np.sign(drive) * np.sqrt(abs(drive))


def differentiation_matrix(times):
    """Row i gives the slope at times[i] of the polynomial through all the points."""
    gaps = times[:, None] - times + np.eye(len(times))
    weights = 1 / gaps.prod(axis=1)
    matrix = weights / weights[:, None] / gaps
    return matrix - np.diag(matrix.sum(axis=1))


def elements(case, time):
    """The indices of each finite element's points, its start first."""
    width = case.get("ncp", 1) if case["scheme"] != "BACKWARD" else 1
    return [np.arange(start, start + width + 1) for start in range(0, len(time) - 1, width)]


def exact_times(case, time):
    """Pyomo labels collocation points with six decimals, but differentiates at the exact Radau points."""
    if case["scheme"] == "BACKWARD":
        return time
    roots = np.polynomial.legendre.legroots([0] * (case["ncp"] - 1) + [-1, 1])
    edges = time[:: case["ncp"]]
    return np.append(time[0], edges[:-1, None] + np.diff(edges)[:, None] * (roots + 1) / 2)


def replay(case, result, law):
    """The tank's pressure under the result's openings, on the same grid and by the same scheme."""
    time, opening = exact_times(case, result.time), result[OPENING].to_numpy()
    supply, duty = result["fs.valve_1.inlet.pressure"].to_numpy(), result["fs.tank.heat_duty"].to_numpy()
    feed, volume = case["inlet_enth_mol"], case["volume"]

    def flows(i, pressure):
        inflow = _flow(case["Cv_1"], opening[i], supply[i], pressure, law)
        return inflow, _flow(case["Cv_2"], case["valve_2_opening"], pressure, case["outlet_pressure"], law)

    def rates(i, pressure, enthalpy):
        inflow, outflow = flows(i, pressure)
        return np.array([inflow - outflow, inflow * feed - outflow * enthalpy + duty[i]])

    start = brentq(lambda p: np.subtract(*flows(0, p)), case["outlet_pressure"], supply[0], xtol=1e-9)
    states = np.tile([start, feed + duty[0] / flows(0, start)[0]], (len(time), 1))
    # The result is only the root finder's first guess; the residuals are checked.
    guesses = np.column_stack([result[PRESSURE], result[PRESSURE.replace("pressure", "enth_mol")]])
    for points in elements(case, time):
        slopes = differentiation_matrix(time[points])[1:]
        before = _holdup(*states[points[0]], volume)

        def imbalance(scaled, points=points, slopes=slopes, before=before):
            trial = scaled.reshape(-1, 2) * guesses[points[1:]]
            holdups = np.array([before, *(_holdup(*state, volume) for state in trial)])
            change = np.array([rates(i, *state) for i, state in zip(points[1:], trial, strict=True)])
            return ((slopes @ holdups - change) * np.diff(time[points]).min() / np.abs(before)).ravel()

        found = root(imbalance, np.ones(2 * len(slopes)), options={"xtol": 1e-11, "factor": 0.01})
        # An imbalance of 1e-5 of the holdup is about 1 Pa.
        assert np.abs(found.fun).max() < 1e-5, f"the replay has no root near time {time[points[-1]]:g}"
        states[points[1:]] = found.x.reshape(-1, 2) * guesses[points[1:]]
    return states[:, 0]


def law_error(case, result):
    """The largest error in the control law, recomputed from the result's pressures and integral."""
    time = exact_times(case, result.time)
    pressure, opening = result[PRESSURE].to_numpy(), result[OPENING].to_numpy()
    error = result["fs.ctrl.setpoint"].to_numpy() - pressure
    kind, low, high = case["controller_type"], case["mv_lb"], case["mv_ub"]
    span = high - low

    def slope(signal):
        found = np.zeros(len(time))
        for points in elements(case, time):
            found[points[1:]] = differentiation_matrix(time[points])[1:] @ signal[points]
        return found

    unlimited = case["mv_ref"] + case["gain_p"] * error
    if "I" in kind:
        integral = result["fs.ctrl.mv_integral_component"].to_numpy()
        unlimited = unlimited + integral
    if "D" in kind:
        unlimited = unlimited + case["gain_d"] * slope(error if case["derivative_on_error"] else -pressure)
    output = unlimited
    if case["mv_bound_type"] == "SMOOTH_BOUND":
        raised = (unlimited + low + np.hypot(unlimited - low, case["smooth_eps"])) / 2
        output = (raised + high - np.hypot(raised - high, case["smooth_eps"])) / 2
    elif case["mv_bound_type"] == "LOGISTIC":
        output = low + span * (1 + np.tanh(2 * (unlimited - (low + high) / 2) / span)) / 2
    worst = np.abs(output - opening)[1:].max()
    if "I" not in kind:
        return worst

    rate, method = case["gain_i"] * error, case["antiwindup_type"]
    above_low, above_high = ((1 + np.tanh(200 * (unlimited - limit) / span)) / 2 for limit in (low, high))
    if method == "BACK_CALCULATION":
        rate = rate + case["gain_b"] * (opening - unlimited)
    elif method == "CONDITIONAL_INTEGRATION":
        rate = rate * (above_low - above_high)
    elif method == "DIRECTIONAL_CLAMPING":
        rising = (rate + np.hypot(rate, 1e-6 * span)) / 2
        rate = rising * (1 - above_high) + (rate - rising) * above_low
    return max(worst, np.abs(slope(integral) - rate)[1:].max() * np.diff(time).min())
