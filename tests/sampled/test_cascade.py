import math

import pytest

from pidflow import Gains, PidflowWarning, SampledCascade, SampledPID, SpecificationError


def cascade(*, inner_sign=1, outer_sign=1, outer_every=1, outer_form="positional", limit=1):
    outer = SampledPID(Gains.standard(2 * outer_sign, 20), limits=(-50, 50), form=outer_form)
    inner = SampledPID(Gains.standard(inner_sign, 1), limits=(-limit, limit))
    return SampledCascade(outer, inner, outer_every=outer_every)


def test_it_is_two_controllers_with_the_outer_run_first_and_less_often():
    both, parts = cascade(outer_every=3, limit=100), cascade(limit=100)
    intervals = [0.125, 0.0625, 0.125, 0.1875, 0.125, 0.125, 0.0625]
    outer_intervals = {0: 0.375, 3: 0.375, 6: 0.3125}
    for k, dt in enumerate(intervals):
        sample = both.update(1, 0.1 * k, 0.2 * k, dt, outer_feedforward=0.5, inner_feedforward=0.25)
        if k in outer_intervals:
            outer = parts.outer.update(1, 0.1 * k, outer_intervals[k], feedforward=0.5)
        inner = parts.inner.update(outer.output, 0.2 * k, dt, feedforward=0.25)
        assert sample.outer == (outer if k in outer_intervals else None)
        assert (sample.inner, sample.inner_setpoint, sample.output) == (inner, outer.output, inner.output)


def test_each_rate_goes_to_its_controller():
    both = SampledCascade(*(SampledPID(Gains(0, 0, kd), supplied_rate=True) for kd in (2, 3)))
    sample = both.update(0, 0, 0, 1, outer_rate=5, inner_rate=7)
    assert (sample.inner_setpoint, sample.output) == (10, 21)


def test_it_removes_a_load_in_the_inner_loop():
    # flow' = u + load - flow and 20 level' = flow - level, so at rest flow = level and u = flow - load.
    both, flow, level = cascade(outer_every=5), 0.0, 0.0
    for _ in range(4000):
        u = both.update(0.5, level, flow, 0.1).output
        flow, level = flow + 0.1 * (u - 0.3 - flow), level + 0.1 * (flow - level) / 20
    assert (level, flow, u) == pytest.approx((0.5, 0.5, 0.8), abs=1e-6)


@pytest.mark.parametrize("outer_form", ["positional", "velocity"])
@pytest.mark.parametrize("inner_sign", [1, -1])
@pytest.mark.parametrize("outer_sign", [1, -1])
@pytest.mark.parametrize("error", [1, -1])
def test_the_outer_integral_stops_only_towards_the_inner_limit(outer_form, inner_sign, outer_sign, error):
    both = cascade(inner_sign=inner_sign, outer_sign=outer_sign, outer_form=outer_form)
    direction = error * outer_sign
    # The inner measurement is stuck far from any setpoint, so only the first increment gets through.
    for _ in range(50):
        assert both.update(error, 0, -10 * direction, 0.1).inner.saturated
    assert both.outer.integral == pytest.approx(0.01 * direction)
    for _ in range(50):
        assert both.update(-error, 0, -10 * direction, 0.1).inner.saturated
    assert both.outer.integral == pytest.approx(-0.49 * direction)


def test_the_outer_controller_is_free_outside_the_cascade():
    both = cascade()
    for _ in range(3):
        both.update(1, 0, -10, 0.1)
    assert both.outer.update(1, 0, 0.1).integral == pytest.approx(0.02)


def test_opening_and_closing_are_bumpless_and_act_at_once():
    both = cascade(outer_every=4, limit=100)
    present = both.update(1, 0, 0, 0.1).inner_setpoint
    both.open_loop()
    assert both.update(9, 0, 0, 0.1).inner_setpoint == present
    both.open_loop(0.25)
    assert both.update(9, 0, 0, 0.1).inner_setpoint == 0.25
    both.close_loop()
    setpoints = [both.update(9, 0, 0, 0.1).inner_setpoint for _ in range(5)]
    assert setpoints == pytest.approx([0.25] * 4 + [0.25 + 0.1 * 9 * 0.4])


def test_the_outer_output_follows_the_inner_measurement_while_the_inner_is_in_manual():
    both = cascade()
    both.inner.set_manual(0.5)
    for flow in (0.1, 0.2, 0.3):
        sample = both.update(5, 0, flow, 0.1)
        assert (sample.inner_setpoint, sample.output) == (flow, 0.5)
    both.inner.set_automatic()
    sample = both.update(5, 0, 0.3, 0.1)
    assert (sample.inner_setpoint, sample.output) == pytest.approx((0.3 + 0.1 * 5 * 0.1, 0.5))


def test_start_at_and_reset():
    both = cascade(outer_every=3)
    first = [both.update(5, 1, 2, 0.1) for _ in range(2)]
    both.start_at(0.4, inner_setpoint=7)
    sample = both.update(5, 1, 2, 0.1)
    assert (sample.output, sample.inner_setpoint) == (0.4, 7)
    both.reset()
    assert [both.update(5, 1, 2, 0.1) for _ in range(2)] == first


@pytest.mark.parametrize("samples", [1, 2])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"setpoint": math.nan}, "setpoint must be finite"),
        ({"outer_measurement": math.nan}, "outer_measurement must be finite"),
        ({"inner_measurement": math.inf}, "inner_measurement must be finite"),
        ({"inner_feedforward": math.nan}, "inner_feedforward must be finite"),
        ({"dt": 0}, "dt must be above 0"),
        ({"inner_rate": 1}, "supplied_rate=True"),
    ],
)
def test_a_refused_sample_changes_neither_controller(samples, bad, message):
    both = cascade(outer_every=2, limit=100)
    good = {"setpoint": 1, "outer_measurement": 0, "inner_measurement": 0, "dt": 0.1}
    for _ in range(samples):
        both.update(**good)
    before = both.to_state()
    with pytest.raises(SpecificationError, match=message):
        both.update(**{**good, **bad})
    assert both.to_state() == before


def test_bad_cascades_are_refused():
    a, b = SampledPID(Gains(1)), SampledPID(Gains(1))
    for inner, options, message in (
        (Gains(1), {}, "inner must be a SampledPID"),
        (a, {}, "the same object"),
        (b, {"outer_every": 2.5}, "outer_every must be a whole number of samples, 1 or more; got 2.5"),
        (b, {"outer_every": 0}, "1 or more; got 0"),
        (b, {"closed_loop_times": 5}, r"must be \(outer, inner\)"),
        (b, {"closed_loop_times": (5, 0)}, "inner closed-loop time must be above 0"),
    ):
        with pytest.raises(SpecificationError, match=message):
            SampledCascade(a, inner, **options)


def test_an_inner_loop_that_is_too_slow_draws_a_warning():
    a, b = SampledPID(Gains(1)), SampledPID(Gains(1))
    SampledCascade(a, b, closed_loop_times=(0.35, 0.07))
    with pytest.warns(PidflowWarning, match="only 4 times as fast"):
        SampledCascade(a, b, closed_loop_times=(8, 2))
