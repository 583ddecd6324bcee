"""Seeded random steam-tank cases, meant to be hard."""

import warnings

import numpy as np
from support import random_extras
from support.replay import law_error, replay
from support.steam_cases import CASES, PRESSURE, build_case

import pidflow


def random_case(seed):
    """A case, a valve law and a phase presentation."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def decades(middle):
        return float(middle * 10 ** rng.uniform(-1, 1))

    kind, law = pick("P", "PI", "PI", "PD", "PID", "PID"), pick("signed", "squared")
    bound = pick("SMOOTH_BOUND", "SMOOTH_BOUND", "SMOOTH_BOUND", "LOGISTIC", "LOGISTIC", "NONE")
    methods = ("NONE", "CONDITIONAL_INTEGRATION", "BACK_CALCULATION", "DIRECTIONAL_CLAMPING")
    case = CASES["inlet_step"] | {
        "controller_type": kind,
        "mv_bound_type": bound,
        "antiwindup_type": pick(*methods) if "I" in kind and bound != "NONE" else "NONE",
        "derivative_on_error": "D" in kind and pick(True, False),
        "gain_p": decades(1e-6),
        "gain_i": decades(1e-5),
        "gain_d": decades(1e-6),
        "gain_b": decades(1),
        "mv_ref": 0.0 if "I" in kind else pick(0.0, 0.5),
        "initial_opening": pick(1.0, 1.0, 0.5, 0.2),
        "nfe": pick(6, 12, 30, 60, 120),
    }
    if pick(True, False, False):
        case |= {"scheme": "LAGRANGE-RADAU", "ncp": pick(2, 3), "nfe": pick(6, 12, 24)}
    # A setpoint below the outlet pressure shuts the valve; one above 400 kPa is out of reach.
    setpoint = pick(rng.uniform(8e4, 1e5), rng.uniform(1.5e5, 3.5e5), rng.uniform(4e5, 5.5e5))
    steps = [
        ("setpoint", rng.integers(2, 6), setpoint),
        ("inlet_pressure", rng.integers(3, 11), rng.uniform(4e5, 7e5)),
    ]
    if pick(True, True, False):
        steps.append(("setpoint", rng.integers(7, 10), 3e5))
    if pick(True, False, False, False):
        # Wet steam, by a wet supply. Cooling a tank whose valve may shut would freeze it.
        case["inlet_enth_mol"] = rng.uniform(4.2e4, 4.95e4)
    if law == "squared" and (case["scheme"] != "BACKWARD" or bound == "NONE"):
        # Radau's polynomials overshoot as the tank empties, and the squared law has no real root
        # below the outlet pressure. So the valve stays ajar here.
        case["mv_lb"] = 0.1
    if bound == "NONE":
        # With no limits the setpoints must be in easy reach.
        steps = [("setpoint", rng.integers(2, 6), rng.uniform(2.8e5, 3.1e5)), ("inlet_pressure", 8, 5.5e5)]
        case |= {
            "initial_opening": 0.7,
            "mv_ref": 0.7,
            "gain_p": case["gain_p"] / 2,
            "gain_i": case["gain_i"] / 10,
        }
        case["gain_d"] /= 10
    case["steps"] = [{"var": var, "time": int(time), "value": float(value)} for var, time, value in steps]
    phases = pick("LG", "MIX")
    if bound != "NONE" and pick(True, False):
        case["extras"] = [(extra, rng.integers(2**31)) for extra in random_extras.choose(rng)]
    return case, law, phases


def solve_and_check(case, law, phases="LG"):
    """Solve from a cold start. Gives the largest errors: against CoolProp in Pa, and in the control law.

    The law is recomputed only for a case with no extras. Those have tests of their own.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*with a logistic bound", pidflow.PidflowWarning)
        result = pidflow.solve(build_case(case, law, phases), solver="bundled")
    pressure_error = np.abs(replay(case, result, law) - result[PRESSURE].to_numpy()).max()
    return pressure_error, 0.0 if case.get("extras") else law_error(case, result)
