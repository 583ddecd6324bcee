"""Each option's equation against a response known in closed form."""

import math

import numpy as np
import pytest
from pyomo.environ import value
from support.loops import controller_alone, first_order_loop, series

import pidflow
from pidflow import Gains

#: The smooth bound is off by eps/2 at a corner, and the default eps is 1e-4 of the span.
CORNER = 5.1e-5


def solved(m):
    pidflow.solve(m)
    return m.fs


def from_integral(m, integral=0):
    m.fs.ctrl.mv_integral_component[0].fix(integral)
    return solved(m)


# Terms


def test_a_proportional_law_holds_at_every_time():
    fs = solved(controller_alone(gains=Gains(2), setpoint=1))
    assert series(fs.u) == pytest.approx(2)


def test_the_bias_is_added():
    fs = solved(controller_alone(gains=Gains(2), setpoint=1, bias=-0.5))
    assert series(fs.u) == pytest.approx(1.5)


def test_proportional_control_leaves_the_textbook_offset():
    fs = solved(first_order_loop(gains=Gains(4), setpoint=1))
    assert series(fs.ctrl.error) == pytest.approx(1 / (1 + 2 * 4))


@pytest.mark.parametrize("sign", [1, -1])
def test_pi_that_cancels_the_plant_pole_gives_a_first_order_response(sign):
    gains = Gains.standard(sign, ti=10)
    m = first_order_loop(plant_gain=2 * sign, radau=True, gains=gains, setpoint=1, start="integral")
    m.fs.dy[0].unfix()
    m.fs.y[0].fix(0)
    times = np.arange(21.0)
    # Fifth order, with elements of 0.2 time constants: the error is about 0.2^5 / 7200.
    assert series(from_integral(m).y, times) == pytest.approx(1 - np.exp(-times / 5), abs=1e-7)


def test_the_error_of_backward_differences_is_in_proportion_to_the_step():
    errors = []
    for nfe in (20, 40):
        m = first_order_loop(nfe=nfe, gains=Gains.standard(1, ti=10), setpoint=1, start="integral")
        m.fs.dy[0].unfix()
        m.fs.y[0].fix(0)
        errors.append(value(from_integral(m).y[5]) - (1 - math.exp(-1)))
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(("on_error", "rate"), [(False, -0.5), (True, 1.5)])
def test_the_derivative_acts_on_the_measurement_or_on_the_error(on_error, rate):
    m = controller_alone(lambda t: 0.5 * t, gains=Gains(2, 0, 3), derivative_on_error=on_error)
    for t in m.fs.time:
        m.fs.ctrl.setpoint[t].fix(2 * t)
    assert series(solved(m).u) == pytest.approx([0] + [2 * 1.5 * t + 3 * rate for t in range(1, 11)])


def test_pid_sums_its_terms():
    m = controller_alone(lambda t: -(t**2), radau=True, gains=Gains(2, 3, 5), setpoint=0, start="integral")
    t = np.array(m.fs.time)
    # Three collocation points are exact for a cubic, but Pyomo rounds their times to six decimals.
    assert series(from_integral(m).u) == pytest.approx(2 * t**2 + t**3 + 10 * t, rel=1e-6, abs=1e-6)


def test_a_change_of_integral_gain_causes_no_bump():
    m = controller_alone(gains=Gains(0, 1), setpoint=1)
    for t in range(6, 11):
        m.fs.ctrl.gain_i[t].fix(2)
    assert series(solved(m).u, [5, 6]) == pytest.approx([5, 7])


# Bounds


@pytest.mark.parametrize("limits", [(-1, 3), (-1, None), (-math.inf, 3)])
def test_the_smooth_bound_clips(limits):
    fs = solved(controller_alone(lambda t: 5 - t, gains=Gains(1), setpoint=0, limits=limits))
    assert series(fs.u) == pytest.approx(np.clip(np.arange(-5, 6), *limits), abs=4 * CORNER)


def test_the_smooth_bound_rounds_a_corner_by_half_its_eps():
    m = controller_alone(gains=Gains(1), setpoint=0, limits=(0, None))
    m.fs.ctrl.smooth_eps = 0.2
    assert series(solved(m).u) == pytest.approx(0.1)


def test_the_logistic_bound_follows_its_curve():
    m = controller_alone(
        lambda t: 5 - t, gains=Gains(1), setpoint=0, limits=(-1, 3), mv_bound_type="LOGISTIC"
    )
    m.fs.ctrl.logistic_bound_k = 3
    assert series(solved(m).u) == pytest.approx(-1 + 4 / (1 + np.exp(-3 * (np.arange(-5, 6) - 1) / 4)))


# Anti-windup


def wound_up(sign, **options):
    """Return a controller that starts 0.4 past a limit, with an error that asks it to come back."""
    limits = options.pop("limits", sorted((0, sign)))
    m = controller_alone(gains=Gains(0.1, 0.1), setpoint=-sign, limits=limits, start="integral", **options)
    return from_integral(m, 1.5 * sign)


@pytest.mark.parametrize(("sign", "limits"), [(1, (0, 1)), (-1, (-1, 0)), (1, (None, 1)), (-1, (-1, None))])
def test_clamping_lets_the_integral_leave_a_limit(sign, limits):
    fs = wound_up(sign, limits=limits)
    assert sign * series(fs.u) == pytest.approx(np.minimum(1, 1.4 - 0.1 * np.arange(11)), abs=CORNER)


@pytest.mark.parametrize("sign", [1, -1])
def test_conditional_integration_stays_frozen_past_a_limit(sign):
    fs = wound_up(sign, antiwindup_type="CONDITIONAL_INTEGRATION")
    assert series(fs.ctrl.mv_integral_component) == pytest.approx(1.5 * sign)


@pytest.mark.parametrize("method", ["CONDITIONAL_INTEGRATION", "DIRECTIONAL_CLAMPING"])
def test_a_gated_integral_runs_freely_between_the_limits(method):
    m = controller_alone(gains=Gains(1, 0.05), setpoint=1, limits=(0, 1), antiwindup_type=method)
    m.fs.u[0].fix(0.25)
    assert series(solved(m).u) == pytest.approx(0.25 + 0.05 * np.arange(11), abs=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("method", "integral"),
    [("NONE", 10), ("DIRECTIONAL_CLAMPING", 0), ("CONDITIONAL_INTEGRATION", 0), ("BACK_CALCULATION", 0)],
)
def test_antiwindup_stores_nothing_in_ten_seconds_at_a_limit(method, integral, sign):
    m = controller_alone(
        gains=Gains(2, 1), setpoint=sign, limits=sorted((0, sign)), antiwindup_type=method, start="integral"
    )
    if method == "BACK_CALCULATION":
        m.fs.ctrl.gain_b.fix(1)
    assert value(from_integral(m).ctrl.mv_integral_component[10]) == pytest.approx(sign * integral, abs=1e-6)


def test_back_calculation_draws_the_integral_back_with_the_integral_time():
    options = {"limits": (0, 1), "antiwindup_type": "BACK_CALCULATION", "start": "integral"}
    m = controller_alone(radau=True, nfe=20, gains=Gains.standard(2, ti=4), setpoint=1, **options)
    times = np.arange(11.0)
    # At the limit, dI/dt = 0.5 + (1 - 2 - I) / 4.
    expected = 1 - np.exp(-times / 4)
    assert series(from_integral(m).ctrl.mv_integral_component, times) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "options",
    [{}, {"antiwindup_type": "CONDITIONAL_INTEGRATION"}, {"mv_bound_type": "LOGISTIC"}],
    ids=["clamping", "conditional", "logistic"],
)
def test_nothing_overflows_a_thousand_spans_past_a_limit(options, sign):
    m = controller_alone(gains=Gains(2000, 1), setpoint=sign, limits=(-1, 1), start="integral", **options)
    assert series(from_integral(m).u) == pytest.approx(sign, abs=1e-8)


# Starting


@pytest.mark.parametrize(("ki", "after_two_seconds"), [(0.5, 6), (0, 5)])
def test_a_bumpless_start_takes_the_integral_from_the_output(ki, after_two_seconds):
    m = controller_alone(gains=Gains(2, ki), setpoint=1, controller_type="PI")
    m.fs.u[0].fix(5)
    fs = solved(m)
    assert value(fs.ctrl.mv_integral_component[0]) == pytest.approx(3)
    assert value(fs.u[2]) == pytest.approx(after_two_seconds)


@pytest.mark.parametrize("on_error", [False, True])
def test_pid_leaves_a_plant_at_rest_alone_whatever_the_guesses(on_error):
    m = first_order_loop(gains=Gains(1, 0.1, 2), setpoint=4, derivative_on_error=on_error)
    m.fs.u[0].fix(2)
    for var in (m.fs.y, m.fs.ctrl.derivative_term, m.fs.ctrl.mv_integral_component):
        var.set_values({t: 7 + t for t in m.fs.time if not var[t].fixed})
    assert series(solved(m).u) == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "output"),
    [
        ({"start": "bumpless"}, 0.9),
        ({}, 0.9),
        ({"calculate_initial_integral": True}, 1 / (1 + math.exp(-4 * 0.4))),
    ],
)
def test_only_a_bumpless_start_inverts_a_logistic_bound(options, output):
    m = controller_alone(gains=Gains(1, 1), setpoint=0, limits=(0, 1), mv_bound_type="LOGISTIC", **options)
    m.fs.u[0].fix(0.9)
    assert series(solved(m).u)[1:] == pytest.approx(output)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"limits": (0, 3)},
        {"limits": (0, None)},
        {"limits": (0, 3), "mv_bound_type": "LOGISTIC"},
        {"limits": (0, 3), "antiwindup_type": "NONE"},
        {"limits": (0, 3), "antiwindup_type": "BACK_CALCULATION"},
        {"limits": (0, 3), "antiwindup_type": "CONDITIONAL_INTEGRATION"},
    ],
    ids=str,
)
def test_a_steady_start_rests_at_the_setpoint(options, sign):
    gains = Gains.standard(sign, ti=10, td=1)
    fs = solved(
        first_order_loop(plant_gain=2 * sign, gains=gains, setpoint=4 * sign, start="steady", **options)
    )
    assert series(fs.y) == pytest.approx(4 * sign)
    assert series(fs.u) == pytest.approx(2)


@pytest.mark.parametrize(
    "method", ["NONE", "DIRECTIONAL_CLAMPING", "CONDITIONAL_INTEGRATION", "BACK_CALCULATION"]
)
@pytest.mark.parametrize(("setpoint", "limit"), [(4, 1), (-4, 0)])
def test_a_steady_start_rests_at_a_limit_if_the_setpoint_is_out_of_reach(method, setpoint, limit):
    gains = Gains.standard(1, ti=10)
    fs = solved(
        first_order_loop(
            gains=gains, setpoint=setpoint, limits=(0, 1), antiwindup_type=method, start="steady"
        )
    )
    assert series(fs.u) == pytest.approx(limit, abs=CORNER)
    assert series(fs.y) == pytest.approx(2 * limit, abs=2 * CORNER)


def test_a_proportional_controller_can_start_from_a_given_output():
    m = controller_alone(gains=Gains(2), setpoint=1, calculate_initial_integral=True)
    m.fs.u[0].fix(7)
    assert series(solved(m).u) == pytest.approx([7] + [2] * 10)
