"""Manual and automatic mode."""

import numpy as np
import pytest
from idaes.core.util.exceptions import ConfigurationError
from support.loops import add_controller, controller_alone, first_order_loop, series, signals

import pidflow
from pidflow import Gains, PidflowWarning, SpecificationError
from pidflow.inputs import step

PI = {"gains": Gains(2, 0.1), "setpoint": 3}


@pytest.mark.parametrize("radau", [False, True])
@pytest.mark.parametrize("start", ["bumpless", "steady", "integral"])
@pytest.mark.parametrize("limits", [None, (0, 100)])
def test_automatic_carries_on_from_the_manual_output(start, limits, radau):
    m = controller_alone(
        horizon=15, nfe=15, radau=radau, start=start, limits=limits, manual={0: 40, 5: "auto"}, **PI
    )
    if start == "integral":
        m.fs.ctrl.mv_integral_component[0].fix(-7)
    pidflow.solve(m)
    assert series(m.fs.u, [0, 3, 5, 6, 15]) == pytest.approx([40, 40, 40, 40.3, 43], abs=1e-5)


@pytest.mark.parametrize("radau", [False, True])
def test_hold_keeps_the_last_output_until_it_is_moved(radau):
    m = controller_alone(radau=radau, manual={2: "hold", 4: 9, 5: "hold", 8: "auto"}, **PI)
    pidflow.solve(m)
    assert series(m.fs.u, range(11)) == pytest.approx([0, 0.3, 0.6, 0.6, 0.6, 9, 9, 9, 9, 9.3, 9.6])


def test_a_setpoint_change_in_manual_causes_no_bump_on_return():
    m = controller_alone(manual={0: 1, 5: "auto"}, **PI)
    step(m.fs.ctrl.setpoint, at=3, to=10)
    assert pidflow.solve(m)[m.fs.u][6] == pytest.approx(1 + 0.1 * 10)


def test_manual_undoes_windup():
    m = controller_alone(
        gains=Gains(0, 1), setpoint=1, limits=(0, 1), antiwindup_type="NONE", manual={5: "hold"}
    )
    result = pidflow.solve(m)
    assert result[m.fs.ctrl.mv_unbounded][[5, 6]].tolist() == pytest.approx([5, 1], abs=1e-6)


@pytest.mark.parametrize("output", [1.1, 1.9, 2])
def test_a_logistic_bound_is_inverted_for_the_return(output):
    options = {"limits": (1, 2), "mv_bound_type": "LOGISTIC", "manual": {2: output, 5: "auto"}}
    m = controller_alone(3, **PI, **options)
    m.fs.u[0].fix(1.5)
    pidflow.solve(m)
    assert series(m.fs.u) == pytest.approx([1.5] * 3 + [output] * 8, abs=1e-6)


def test_holding_from_a_steady_start_keeps_the_steady_output():
    m = first_order_loop(start="steady", manual={0: "hold"}, **PI)
    step(m.fs.ctrl.setpoint, at=5, to=9)
    pidflow.solve(m)
    assert series(m.fs.u) == pytest.approx(1.5)


def test_the_mode_can_change_from_run_to_run():
    sim = pidflow.Simulation(controller_alone(manual=True, **PI))
    mode = np.arange(11) > 4
    assert sim.run({})["fs.u"][10] == pytest.approx(3)
    assert sim.run({"fs.ctrl.manual": 1.0 * mode})["fs.u"][10] == pytest.approx(1.2)
    given = {"fs.ctrl.manual": 1.0 * mode, "fs.ctrl.manual_output": 7}
    assert sim.run(given | {"fs.ctrl.manual_hold": 0})["fs.u"][10] == pytest.approx(7)
    with pytest.warns(PidflowWarning, match=r"manual_output\[5 .. 10\] has no effect"):
        sim.run(given)
    with pytest.raises(SpecificationError, match=r"is 0.5, but must be 0 or 1"):
        sim.run({"fs.ctrl.manual": 0.5})


def test_gains_are_not_blamed_for_a_manual_output_at_a_limit():
    m = first_order_loop(gains=Gains(-1, -1), setpoint=1, limits=(0, 1), manual={19: 0})
    assert pidflow.solve(m)[m.fs.u][20] == pytest.approx(0)


def test_a_manual_output_beyond_the_limits_is_refused():
    m = controller_alone(limits=(0, 1), manual={5: 40}, **PI)
    with pytest.raises(SpecificationError, match=r"manual_output\[6 .. 10\] is 40.*limits \(0, 1\)"):
        pidflow.solve(m)


def test_an_entry_between_two_time_points_is_warned_of():
    with pytest.warns(PidflowWarning, match="at time 2.2 has no effect"):
        pidflow.solve(controller_alone(manual={2.2: 5, 2.7: "auto"}, **PI))


def test_a_return_without_an_integral_is_warned_of():
    m = controller_alone(gains=Gains(2), setpoint=1, manual={2: 7, 4: "auto"})
    with pytest.warns(PidflowWarning, match="jumps on the return to automatic"):
        pidflow.solve(m)
    assert series(m.fs.u)[2:6] == pytest.approx([2, 7, 7, 2])


@pytest.mark.parametrize(
    ("schedule", "message"),
    [([(0, 5)], "expected a schedule"), ({1: "off"}, "'off' is not a mode"), ({"x": 1}, "a time in manual")],
)
def test_a_wrong_schedule_is_named(schedule, message):
    with pytest.raises(ConfigurationError, match=message):
        add_controller(signals(), manual=schedule)
