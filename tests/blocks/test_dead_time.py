"""A delay gives its input of one delay ago, on any grid and across horizons."""

import math

import numpy as np
import pytest
from pyomo.environ import Expression, units, value
from support.loops import add_controller, add_lag, discretise, signals
from support.signal_blocks import UNEVEN, fed, response

import pidflow
from pidflow import DeadTime, Gains, Lag, PIDController, SpecificationError

GRIDS = {
    "even": {},
    "uneven": {"times": UNEVEN, "nfe": 8},
    "Radau": {"radau": True},
    "late": {"times": (5, 15)},
}


def line(t):
    return 3 + 2 * t


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("delay", [0, 0.04, 2, 2.7, 25])
def test_a_line_is_delayed_exactly(delay, grid):
    time, output = response(fed(DeadTime, line, delay=delay, history=line, **GRIDS[grid]))
    np.testing.assert_allclose(output, line(time - delay), atol=1e-8)


@pytest.mark.parametrize(("history", "earlier"), [(None, 3), (0, 0), (-7 * units.dimensionless, -7)])
def test_the_history_is_the_first_input_or_a_number(history, earlier):
    time, output = response(fed(DeadTime, line, delay=4, history=history))
    np.testing.assert_allclose(output, np.where(time < 4, earlier, line(time - 4)), atol=1e-9)


@pytest.mark.parametrize("radau", [False, True])
def test_a_whole_number_of_steps_does_not_smear_a_step_despite_the_grids_rounding(radau):
    m = fed(DeadTime, lambda t: float(t > 2.1), delay=1, nfe=30, radau=radau)
    time, output = response(m)
    assert output.tolist() == pytest.approx(1.0 * (time > 3.1), abs=1e-12)


def test_the_error_on_a_curve_is_that_of_a_chord():
    time, output = response(fed(DeadTime, math.sin, delay=1.05, history=math.sin, nfe=100))
    assert np.abs(output - np.sin(time - 1.05)).max() == pytest.approx(0.1**2 / 8, rel=0.01)


def test_first_order_plus_dead_time():
    errors = []
    for nfe in (40, 160):
        m = signals(20)
        m.fs.pipe = DeadTime(input=m.fs.u, delay=10)
        m.fs.block = Lag(input=m.fs.pipe.output, time_constant=5)
        discretise(m, nfe)
        pidflow.inputs.profile(m.fs.u, lambda t: 5.0 * (t >= 5))
        time, y = response(m)
        assert np.abs(y[time < 15]).max() < 1e-12
        errors.append(y[-1] - 3.1606)
    # Under backward differences the step acts one interval early.
    assert errors[0] == pytest.approx(4 * errors[1], rel=0.05) and errors[1] < 0.025


def test_a_delayed_loop_follows_the_method_of_steps():
    """y' = 1 - y(t - 1) from 0 is t, less (t - 1)^2 / 2 after 1, plus (t - 2)^3 / 6 after 2."""
    m = signals(3)
    m.fs.block = DeadTime(delay=1, history=0)
    m.fs.ctrl = PIDController(
        process_var=m.fs.block.output, manipulated_var=m.fs.block.input, gains=Gains(0, 1), setpoint=1
    )
    discretise(m, 6, radau=True)
    m.fs.block.input[0].value = 0
    m.fs.ctrl.close_loop()
    t, y = response(m, "input")
    np.testing.assert_allclose(y, t - (t - 1).clip(0) ** 2 / 2 + (t - 2).clip(0) ** 3 / 6, atol=1e-5)


def delayed_loop(start, end, *, radau=False, **options):
    m = signals(times=[start, end])
    add_lag(m, 2, 10)
    m.fs.doubled = Expression(m.fs.time, rule=lambda fs, t: 2 * fs.y[t])
    m.fs.block = DeadTime(input=m.fs.doubled, **options)
    m.fs.ctrl = PIDController(
        process_var=m.fs.block.output, manipulated_var=m.fs.u, gains=Gains(0.4, 0.05), setpoint=3
    )
    discretise(m, end - start, radau=radau)
    m.fs.u[start].value = 0.2
    m.fs.dy[start].fix(0)
    m.fs.ctrl.close_loop()
    return m


@pytest.mark.parametrize("same_model", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"delay": 0},
        {"delay": 0.4},
        {"delay": 4, "history": 1},
        {"delay": 2.6, "radau": True},
        {"delay": 9.5},
        {"delay": 9, "history": -1},
        {"delay": 9.3, "history": math.cos},
    ],
    ids=str,
)
def test_joined_horizons_equal_the_whole(options, same_model):
    whole, m = pidflow.solve(delayed_loop(0, 20, **options)), delayed_loop(0, 4, **options)
    for start in range(0, 20, 4):
        result = pidflow.solve(m)
        for name in ("fs.block.output", "fs.u"):
            np.testing.assert_allclose(result[name], whole[name].loc[start : start + 4], atol=2e-6)
        m = m if same_model else delayed_loop(start + 4, start + 8, **options)
        result.carry_over(m)


def test_a_result_keeps_the_history_that_it_was_solved_with():
    whole, m = pidflow.solve(delayed_loop(0, 12, delay=9, history=5)), delayed_loop(0, 4, delay=9, history=0)
    pidflow.Simulation(m).run({"fs.block.history": 5}).carry_over(m)
    second = pidflow.solve(m)
    second.carry_over(m)
    pidflow.solve(m).carry_over(m)
    second.carry_over(m)
    np.testing.assert_allclose(
        pidflow.solve(m)["fs.block.output"], whole["fs.block.output"].loc[8:], atol=1e-8
    )


def test_a_run_without_the_delay_is_refused_and_nothing_changes():
    def model(kind, **options):
        m = signals()
        add_lag(m, 2, 10)
        add_controller(m, gains=Gains(1), setpoint=1)
        m.fs.block = kind(input=m.fs.y, **options)
        discretise(m)
        m.fs.dy[0].fix(0)
        return m

    m = model(DeadTime, delay=2)
    with pytest.raises(SpecificationError, match=r"no active DeadTime named fs\.block"):
        pidflow.solve(model(Lag, time_constant=1)).carry_over(m)
    assert not m.fs.y[0].fixed and m.fs.plant[0].active


def test_finalize_needs_the_grid_and_can_be_repeated():
    m = signals()
    m.fs.block = DeadTime(input=m.fs.u, delay=0.05 * units.min)
    with pytest.raises(SpecificationError, match="Discretise the model first"):
        m.fs.block.finalize()
    discretise(m)
    m.fs.block.finalize()
    rows = m.fs.block.delay_eqn
    m.fs.block.finalize()
    assert m.fs.block.delay_eqn is rows and len(rows) == 11 and value(m.fs.block.delay) == 3


def test_a_changed_delay_is_an_error():
    m = fed(DeadTime, line, delay=2)
    with pytest.raises(SpecificationError, match=r"fs\.block\.delay cannot change from 2 to 3.*delay=3"):
        pidflow.Simulation(m).run({"fs.block.delay": 3})
    m.fs.block.delay = 1
    with pytest.raises(SpecificationError, match="cannot change from 2 to 1"):
        pidflow.solve(m)


def test_a_history_that_gives_no_number_is_named_each_time():
    m = fed(DeadTime, line, delay=2, history=lambda t: math.nan)
    for _ in range(2):
        with pytest.raises(SpecificationError, match=r"history\(-2\) must be a finite number"):
            pidflow.solve(m)
