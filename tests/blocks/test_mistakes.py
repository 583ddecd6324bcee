"""The mistakes that a controller can see by itself. An unexpected warning fails a test."""

import math

import pytest
from pyomo.environ import Block, Reference, Var
from support.loops import add_controller, controller_alone, discretise, first_order_loop, read, signals

import pidflow
from pidflow import Gains, PidflowWarning, SpecificationError
from pidflow.blocks.messages import name_over_time


def loop(**options):
    m = first_order_loop(horizon=12, nfe=30, **{"gains": Gains(1, 0.1), "setpoint": 1} | options)
    m.fs.u[0].set_value(0.5)
    return m


def check(m):
    m.fs.ctrl.finalize()
    m.fs.ctrl.check()
    m.fs.ctrl.check_values(read)


def test_an_output_that_is_still_fixed():
    m = loop()
    m.fs.u.fix(0.5)
    with pytest.raises(SpecificationError, match=r"fs.u\[0.4 .. 12\] is fixed.*fs.ctrl.close_loop\(\)"):
        pidflow.solve(m)


def test_an_output_may_be_fixed_where_the_law_is_switched_off():
    m = controller_alone(gains=Gains(2), setpoint=1)
    m.fs.u[3].fix(7)
    m.fs.ctrl.mv_eqn[3].deactivate()
    pidflow.solve(m)
    assert (m.fs.u[3].value, m.fs.u[4].value) == pytest.approx((7, 2))


@pytest.mark.parametrize("gains", [Gains(1), Gains(1, 0, 1)])
def test_a_first_output_fixed_without_integral_action(gains):
    m = loop(gains=gains)
    m.fs.u[0].fix()
    with pytest.raises(SpecificationError, match=r"fs.u\[0.0\] is fixed.*calculate_initial_integral=True"):
        check(m)


@pytest.mark.parametrize("start", ["bumpless", "integral"])
def test_both_the_first_output_and_the_first_integral_fixed(start):
    m = loop(start=start)
    m.fs.u[0].fix()
    check(m)
    m.fs.ctrl.mv_integral_component[0].fix()
    with pytest.raises(SpecificationError, match=r"both fixed.*start='integral'"):
        check(m)


def test_a_first_output_with_no_value():
    m = loop()
    m.fs.u[0].set_value(None)
    with pytest.raises(SpecificationError, match=r"starts from fs.u\[0.0\], which has no value"):
        check(m)


def test_a_controller_added_after_discretising():
    m = signals()
    discretise(m)
    add_controller(m, gains=Gains(1, 1), setpoint=1)
    with pytest.raises(SpecificationError, match="added after the model was discretised"):
        check(m)


@pytest.mark.parametrize(
    ("options", "name", "number", "message"),
    [
        ({}, "mv_lb", 1, "mv_lb = 1, must be below the upper limit, mv_ub = 1"),
        ({}, "mv_ub", -2, "mv_lb = 0, must be below the upper limit, mv_ub = -2"),
        ({}, "mv_ub", math.inf, "mv_ub is inf, .* None in limits="),
        ({}, "mv_lb", math.nan, "mv_lb is nan"),
        ({}, "smooth_eps", 0, "smooth_eps is 0, but must be positive"),
        ({}, "conditional_integration_k", -200, "conditional_integration_k is -200"),
        ({"limits": (0, None)}, "mv_span", 0, "mv_span is 0"),
        ({"mv_bound_type": "LOGISTIC"}, "logistic_bound_k", -4, "logistic_bound_k is -4"),
    ],
)
def test_a_parameter_that_makes_no_sense(options, name, number, message):
    m = loop(**{"limits": (0, 1)} | options)
    m.fs.ctrl.component(name).set_value(number)
    with pytest.raises(SpecificationError, match=message):
        check(m)


@pytest.mark.parametrize("name", ["gain_p", "gain_i", "gain_d", "gain_b", "setpoint", "mv_ref"])
@pytest.mark.parametrize("number", [math.nan, math.inf])
def test_a_setting_that_is_not_finite(name, number):
    m = loop(gains=Gains(1, 1, 1), limits=(0, 1), antiwindup_type="BACK_CALCULATION")
    for t in list(m.fs.time)[1:]:
        m.fs.ctrl.component(name)[t].fix(number)
    with pytest.raises(SpecificationError, match=rf"^fs.ctrl.{name}\[0.4 .. 12\] is {number}, but must be"):
        check(m)


def test_a_negative_back_calculation_gain():
    m = loop(limits=(0, 1), antiwindup_type="BACK_CALCULATION")
    m.fs.ctrl.gain_b.fix(-2)
    with pytest.raises(
        SpecificationError, match=r"gain_b\[0 .. 12\] is -2, but must be finite and not negative"
    ):
        check(m)


def test_limits_left_at_the_defaults_of_idaes():
    m = loop(mv_bound_type="SMOOTH_BOUND")
    with pytest.warns(PidflowWarning, match=r"the limits are \(0.05, 1\).*default"):
        check(m)
    m.fs.ctrl.mv_ub = 100
    with pytest.warns(PidflowWarning, match=r"the limits are \(0.05, 100\).*default"):
        check(m)
    m.fs.ctrl.mv_lb = 0.05
    check(m)
    check(loop(limits=(0.05, 1)))


def test_limits_on_a_controller_with_no_bound():
    m = loop()
    m.fs.ctrl.mv_lb, m.fs.ctrl.mv_ub = 0, 2
    with pytest.warns(PidflowWarning, match="mv_lb = 0 and mv_ub = 2 has no effect"):
        check(m)
    m = loop(limits=(0, None))
    m.fs.ctrl.mv_ub = 2
    with pytest.warns(PidflowWarning, match="setting mv_ub = 2 has no effect"):
        check(m)
    with pytest.warns(PidflowWarning, match="has no effect with mv_bound_type NONE"):
        check(loop(limits=(0, 1), mv_bound_type="NONE"))


def test_gains_of_mixed_sign():
    m = loop()
    m.fs.ctrl.gain_i[12].fix(-3)
    for _ in range(2):
        with pytest.warns(PidflowWarning, match="mixed signs: gain_p is 1 and gain_i is -3"):
            check(m)
        m.fs.ctrl.gain_p[0].unfix()


def test_gains_that_change_sign_together_or_are_free_are_not_mixed():
    m = loop()
    m.fs.ctrl.gain_p[12].fix(-1)
    m.fs.ctrl.gain_i[12].fix(-1)
    check(m)
    m.fs.ctrl.gain_p.fix(-1)
    m.fs.ctrl.gain_i.unfix()
    check(m)


@pytest.mark.parametrize("method", ["BACK_CALCULATION", "CONDITIONAL_INTEGRATION", "DIRECTIONAL_CLAMPING"])
def test_a_logistic_bound_with_antiwindup(method):
    with pytest.warns(PidflowWarning, match=f"logistic bound, anti-windup .{method}"):
        check(loop(limits=(0, 1), mv_bound_type="LOGISTIC", antiwindup_type=method))


@pytest.mark.parametrize("output", [0, 1, 1.5])
def test_a_bumpless_start_at_a_limit_of_a_logistic_bound(output):
    m = loop(limits=(0, 1), mv_bound_type="LOGISTIC")
    m.fs.u[0].fix(output)
    with pytest.raises(SpecificationError, match=rf"starts at {output}, which a logistic bound .* \(0, 1\)"):
        check(m)


def test_a_bumpless_start_outside_the_limits():
    m = loop(limits=(0, 0.5))
    check(m)
    m.fs.u[0].fix(0.6)
    with pytest.warns(PidflowWarning, match=r"starts at 0.6, outside the limits \(0, 0.5\)"):
        check(m)


def test_a_steady_start_with_no_integral_gain():
    with pytest.raises(SpecificationError, match=r"gain_i\[0.0\] is 0.*start='steady'"):
        check(loop(gains=Gains(1), controller_type="PI", start="steady"))


def test_values_are_judged_as_read_and_not_as_the_model_holds_them():
    m = loop(limits=(0, 1))

    def changed(component, fixed_only=False):
        return -1.0 if component is m.fs.ctrl.mv_ub else read(component, fixed_only)

    with pytest.raises(SpecificationError, match="mv_ub = -1"):
        m.fs.ctrl.check_values(changed)


def test_names_are_grouped_over_time():
    m = signals(times=list(range(12)))
    m.fs.flow = Var(["a", "b"], m.fs.time, [0, 1])
    m.fs.state = Block(m.fs.time, rule=lambda b, t: b.add_component("x", Var([0])))
    some = [t in (0, 2, 3, 4) for t in range(12)]
    assert name_over_time(Reference(m.fs.flow["b", :, 0]), m.fs.time, some) == "fs.flow[b,0, 2 .. 4,0]"
    assert name_over_time(Reference(m.fs.state[:].x[0]), m.fs.time, some) == "fs.state[0, 2 .. 4].x[0]"
    assert name_over_time(m.fs.u, m.fs.time, [t % 2 for t in range(12)]) == "fs.u[1, 3, 5, ..., 11]"
