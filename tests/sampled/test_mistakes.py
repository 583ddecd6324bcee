import math
import warnings
from enum import Enum
from fractions import Fraction

import numpy as np
import pytest

from pidflow import ControllerAntiwindupType, Gains, PidflowWarning, SampledPID, SpecificationError

PI, PID = Gains.standard(1, 10), Gains.standard(1, 10, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gains": (1, 2, 3)}, r"gains must be Gains\(kp, ki, kd\)"),
        ({"bias": math.nan}, "bias must be finite; got nan"),
        ({"limits": (1, 1)}, "lower end of limits, 1, must be below the upper end, 1"),
        ({"limits": (2, 1)}, "limits, 2, must be below"),
        ({"limits": (math.nan, 1)}, "lower end of limits must be finite"),
        ({"limits": (math.inf, None)}, "lower end of limits must be finite"),
        ({"limits": 1}, r"limits must be \(lower, upper\)"),
        ({"filter_n": 0}, "filter_n must be above 0; got 0"),
        ({"filter_time": -1}, "filter_time cannot be negative; got -1"),
        ({"filter_alpha": 1}, "filter_alpha must be at least 0 .* below 1; got 1"),
        ({"filter_alpha": -0.1}, "filter_alpha must be at least 0"),
        ({"filter_n": 5, "filter_time": 0}, "filter_n=5.0 and filter_time=0.0 each set"),
        ({"filter_time": 1, "filter_alpha": 0.5}, "each set the derivative filter"),
        ({"gains": Gains(0, 1, 1)}, "filter_n=10 .* kp is 0 with kd=1. Give filter_time"),
        ({"gains": Gains(0, 1, 1), "filter_n": 5, "supplied_rate": True}, "filter_n=5 .* kp is 0"),
        ({"tracking_time": 0}, "tracking_time must be above 0"),
        ({"integral_limit": 0}, "integral_limit must be above 0"),
        ({"integral_limit": (1, -1)}, "lower end of integral_limit, 1, must be below"),
        ({"deadband": -1}, "deadband cannot be negative"),
        ({"setpoint_weight": math.inf}, "setpoint_weight must be finite"),
        ({"derivative_weight": "1"}, "derivative_weight must be a plain number"),
        ({"derivative_on_error": "no"}, "derivative_on_error must be True or False"),
        ({"derivative_on_error": True, "derivative_weight": 0}, "each say what the derivative acts on"),
        ({"derivative_on_error": True, "supplied_rate": True}, "each say what the derivative acts on"),
        ({"form": "incremental"}, "form must be one of 'positional', 'velocity'; got 'incremental'"),
        ({"integration": "tustin"}, "integration must be one of .*'trapezoid'"),
        ({"antiwindup_type": "clamp"}, "antiwindup_type must be one of .*'directional_clamping'"),
        ({"form": "velocity", "antiwindup_type": "freeze"}, "velocity form .* cannot take antiwindup_type"),
        ({"form": "velocity", "integral_limit": 1}, "velocity form .* cannot take integral_limit"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(SpecificationError, match=message):
        SampledPID(**{"gains": PID, **options})


@pytest.mark.parametrize(
    "method",
    [
        "freeze",
        "Conditional_Integration",
        ControllerAntiwindupType.FREEZE,
        Enum("ControllerAntiwindupType", ["NONE", "CONDITIONAL_INTEGRATION"]).CONDITIONAL_INTEGRATION,
    ],
)
def test_ways_to_name_a_method(method):
    assert repr(SampledPID(Gains(1, 1), limits=(0, math.inf), antiwindup_type=method)) == (
        "SampledPID(Gains(kp=1.0, ki=1.0, kd=0.0), limits=(0.0, None), "
        "antiwindup_type='CONDITIONAL_INTEGRATION')"
    )


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, np.float32("nan"), "1", True, np.ones(2), 1j])
@pytest.mark.parametrize("name", ["setpoint", "measurement", "dt", "rate", "feedforward", "tracking"])
def test_a_bad_signal_is_named_and_changes_nothing(name, bad):
    good = {"setpoint": 1.0, "measurement": 0.5, "dt": 0.1, "rate": 0.0, "feedforward": 0.0}
    for options in (
        {"gains": PID, "integral_limit": 1},
        {"gains": PID, "form": "velocity"},
        {"gains": Gains(0, 1)},
    ):
        for prepare in (lambda pid: pid.update(**good), lambda pid: pid.start_at(1), SampledPID.set_manual):
            pid = SampledPID(**options, limits=(0, 1), deadband=0.1, supplied_rate=True)
            prepare(pid)
            before = pid.to_state()
            with pytest.raises(SpecificationError, match=f"^{name} must be"):
                pid.update(**{**good, name: bad})
            assert pid.to_state() == before


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({}, lambda pid: pid.update(1, 0, 0), "dt must be above 0; got 0"),
        ({}, lambda pid: pid.update(1, 0, -0.1), "dt must be above 0; got -0.1"),
        ({}, lambda pid: pid.update(1, None, 0.1), "measurement must be a plain number"),
        ({}, lambda pid: pid.update(1e308, -1e308, 0.1), "terms overflow"),
        ({}, lambda pid: pid.update(1, 0, 0.1, rate=1), "supplied_rate=True"),
        ({"supplied_rate": True}, lambda pid: pid.update(1, 0, 0.1), "needs rate="),
        ({"gains": Gains(1)}, lambda pid: pid.update(1, 0, 0.1, tracking=0), "ki is 0.* tracking_time="),
        ({}, lambda pid: pid.start_at(math.nan), "output must be finite"),
        ({}, lambda pid: pid.set_manual(math.nan), "output must be finite"),
        ({}, lambda pid: pid.retune(Gains(0, 1, 1)), "kp is 0"),
        ({}, lambda pid: pid.retune(2), "gains must be Gains"),
        ({}, lambda pid: setattr(pid, "limits", (1, 0)), "must be below"),
        ({}, lambda pid: setattr(pid, "integral", math.inf), "integral must be finite"),
        (
            {"integral_limit": 1},
            lambda pid: setattr(pid, "integral", 2),
            r"outside integral_limit, \(-1, 1\)",
        ),
    ],
)
def test_a_refused_call_changes_nothing(options, call, message):
    pid = SampledPID(**{"gains": PID, **options})
    pid.update(2, 1, 0.1, rate=0 if "supplied_rate" in options else None)
    before = pid.to_state()
    with pytest.raises(SpecificationError, match=message):
        call(pid)
    assert pid.to_state() == before


def test_the_integral_cannot_be_set_in_manual():
    pid = SampledPID(PI)
    pid.set_manual(1)
    with pytest.raises(SpecificationError, match="set_automatic"):
        pid.integral = 0


@pytest.mark.parametrize("name", ["setpoint", "kp", "bias", "gains", "manual"])
def test_an_assignment_that_would_do_nothing_is_refused(name):
    with pytest.raises(AttributeError, match=name):
        setattr(SampledPID(PI), name, 1)


def test_any_real_number_is_taken_at_full_precision():
    sample = SampledPID(PI).update(np.int64(2), np.float32(0.5), Fraction(1, 10), feedforward=np.float64(1))
    assert sample == SampledPID(PI).update(2.0, 0.5, 0.1, feedforward=1.0)
    assert type(sample.output) is float


LIMITS = {"limits": (0, 1)}


@pytest.mark.parametrize(
    ("gains", "options", "dt", "message"),
    [
        (Gains(0), {}, 0.1, "All the gains are 0"),
        (PI, {**LIMITS, "antiwindup_type": "none"}, 0.1, "no anti-windup"),
        (PI, {"antiwindup_type": "back_calculation"}, 0.1, "does nothing, because there are no limits"),
        (Gains(1), {**LIMITS, "antiwindup_type": "freeze"}, 0.1, "does nothing, because ki is 0"),
        (PI, {**LIMITS, "antiwindup_type": "freeze", "bias": -1}, 0.1, "bias=-1 is outside the limits"),
        (PI, {**LIMITS, "tracking_time": 0.05}, 0.1, "dt=0.1 is longer than the tracking time, 0.05"),
        (PI, {**LIMITS, "tracking_time": 11}, 0.1, "tracking time, 11, is longer than the integral time, 10"),
        (PI, {}, 2.1, "dt=2.1 is longer than a fifth of the integral time, 10"),
        (Gains.standard(-1, 10), {}, 2.1, "a fifth of the integral time, 10"),
        (PID, {"filter_time": 0}, 0.1, "has no filter"),
        (PID, {"filter_alpha": 0}, 0.1, "has no filter"),
        (PID, {}, 0.3, "dt=0.3 is longer than the derivative filter's time, 0.2"),
        (PID, {"filter_alpha": 0.4}, 0.1, "filter_alpha=0.4 is a filter time shorter than one sample"),
        (Gains(1), {**LIMITS, "form": "velocity"}, 0.1, "shifts the operating point"),
    ],
)
def test_each_warning_comes_once_and_points_at_the_caller(gains, options, dt, message):
    with pytest.warns(PidflowWarning, match=message) as caught:
        pid = SampledPID(gains, **options)
        for interval in (0.01, dt, dt, dt * 1.01):
            pid.update(1, 0, interval)
        pid.retune(gains)
        pid.reset()
        pid.update(1, 0, dt)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("gains", "options", "dt"),
    [
        (Gains(1), LIMITS, 100),
        (Gains(0, 1), {**LIMITS, "antiwindup_type": "back_calculation"}, 100),
        (PI, {**LIMITS, "antiwindup_type": "none", "integral_limit": 1}, 2),
        (PI, {**LIMITS, "antiwindup_type": "back_calculation", "filter_time": 0}, 2),
        (Gains.standard(3, 0.7), {**LIMITS, "tracking_time": 0.7}, 0.14),
        (PID, {"supplied_rate": True}, 1),
        (Gains.standard(1, td=20), {"filter_n": 10}, 2),
    ],
)
def test_sound_settings_draw_no_warning(gains, options, dt):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SampledPID(gains, **options).update(1, 0, dt, rate=0 if "supplied_rate" in options else None)
    assert caught == []


def test_changes_while_running_are_checked_too():
    pid = SampledPID(PI, antiwindup_type="none")
    pid.update(1, 0, 1)
    pid.retune(Gains.standard(1, 2))
    with pytest.warns(PidflowWarning, match="a fifth of the integral time, 2"):
        pid.update(1, 0, 1)
    with pytest.warns(PidflowWarning, match="no anti-windup"):
        pid.limits = (0, 1)
