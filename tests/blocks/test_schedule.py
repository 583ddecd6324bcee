"""Gains that follow a model variable."""

import numpy as np
import pytest
from idaes.core.util.exceptions import ConfigurationError
from pyomo.environ import Var
from support.loops import add_controller, discretise, series, signals

import pidflow
from pidflow import Gains, SpecificationError


def scheduled(gains, **options):
    """A controller with an error of 1, whose scheduling variable is the time."""
    m = signals()
    m.fs.load = Var(m.fs.time)
    add_controller(m, gains=gains, schedule_var=m.fs.load, setpoint=1, **options)
    discretise(m, 20)
    m.fs.y.fix(0)
    for t in m.fs.time:
        m.fs.load[t].fix(t)
    m.fs.ctrl.close_loop()
    return m


@pytest.mark.parametrize("sign", [1, -1])
def test_gains_follow_straight_lines_and_are_flat_beyond_the_table(sign):
    m = scheduled({8: Gains(2 * sign), 2: Gains(sign), 4: Gains(5 * sign)})
    pidflow.solve(m)
    # A corner is rounded by half of eps = 0.002, times the change of slope, which is at most 2.75.
    expected = sign * np.interp(list(m.fs.time), [2, 4, 8], [1, 5, 2])
    assert series(m.fs.u) == pytest.approx(expected, abs=2.8e-3)
    assert series(m.fs.u)[1::2] == pytest.approx(expected[1::2], abs=1e-5)


def test_a_term_that_only_some_points_have_is_built():
    m = scheduled({5.1: Gains(1), 5.2: Gains(1, 2)})
    output = pidflow.solve(m)[m.fs.u]
    assert output[[5, 10]].tolist() == pytest.approx([0, 10], abs=1e-5)


def test_the_table_can_change_from_run_to_run():
    sim = pidflow.Simulation(scheduled({0: Gains(1), 10: Gains(2)}))
    assert sim.run({"fs.ctrl.schedule_gain_p[1]": 5})["fs.u"][5] == pytest.approx(3)
    assert sim.run({"fs.ctrl.schedule_points[1]": 20})["fs.u"][10] == pytest.approx(1.5)
    with pytest.raises(SpecificationError, match="schedule_points must rise"):
        sim.run({"fs.ctrl.schedule_points[1]": -1})


@pytest.mark.parametrize(
    ("gains", "has_var", "message"),
    [
        ({0: Gains(1), 1: Gains(2)}, False, "needs both"),
        (Gains(1), True, "needs both"),
        ({0: Gains(1)}, True, "two or more values"),
        ({0: Gains(1), 1: 2}, True, "two or more values"),
        ({0: Gains(1), "high": Gains(2)}, True, "a key of gains must be a constant number"),
        ({0: Gains(1), 1: Gains(-2)}, True, "mixed signs, from -2 to 1"),
    ],
)
def test_a_wrong_schedule_is_named(gains, has_var, message):
    m = signals()
    with pytest.raises(ConfigurationError, match=message):
        add_controller(m, gains=gains, schedule_var=m.fs.y if has_var else None)
