import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from pyomo.environ import units
from pyomo.network import Port

from pidflow import SpecificationError
from pidflow.inputs import noise, profile, ramp, step


def model(*, end=5, nfe=5):
    """Everything is given its value before discretising, so the added points have none."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, end))
    m.time_units = units.s
    m.p = pyo.Var(m.time, initialize=99, units=units.Pa)
    m.opening = pyo.Var(m.time, bounds=(0, 1))
    m.x = pyo.Var(m.time, ["A", "B"])
    m.guess = pyo.Var(m.time, initialize=7)
    m.gain = pyo.Param(m.time, mutable=True, initialize={0: 1, end: 1}, within=pyo.NonNegativeReals)
    m.constant = pyo.Param(m.time, default=1)
    m.state = pyo.Block(m.time, rule=lambda b, t: b.add_component("flow", pyo.Var()))
    m.inlet = Port()
    m.flow = pyo.Reference(m.state[:].flow)
    m.inlet.add(m.flow, "flow")
    for var in (m.p, m.opening, m.x, m.flow):
        var.fix(1)
    if nfe:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=nfe)
    return m


def values(var):
    return [pyo.value(var[t]) for t in sorted(var.index_set())]


def state(m):
    variables = [(v.name, v.value, v.fixed) for v in m.component_data_objects(pyo.Var)]
    return variables, [m.gain[t](exception=False) for t in m.time]


@pytest.mark.parametrize(
    "choose",
    [
        lambda m: m.p,
        lambda m: m.p[:],
        lambda m: m.flow,
        lambda m: m.inlet.flow,
        lambda m: m.state[:].flow,
        lambda m: m.x[:, "A"],
        lambda m: pyo.Reference(m.x[:, "B"]),
        lambda m: m.gain,
        lambda m: m.gain[:],
    ],
)
def test_a_step_sets_and_fixes_every_point_of_anything_indexed_by_time(choose):
    m = model()
    step(choose(m), at=3, to=2)
    chosen = pyo.Reference(choose(m))
    assert values(chosen) == [1, 1, 1, 2, 2, 2]
    assert all(data.is_fixed() for data in chosen.values())


def test_a_slice_leaves_the_other_indices_alone():
    m = model()
    step(m.x[:, "A"], at=3, to=2)
    assert not m.x[3, "B"].fixed


@pytest.mark.parametrize(("end", "nfe"), [(1, 3), (1, 10), (12, 30), (1, 7), (1e5, 7), (1e-4, 10)])
def test_a_step_at_a_grid_point_applies_there_however_the_point_was_rounded(end, nfe):
    m = model(end=end, nfe=nfe)
    for k in range(nfe + 1):
        m.p.fix(1)
        step(m.p, at=k * (end / nfe), to=2)
        assert values(m.p) == [1] * k + [2] * (nfe + 1 - k)


def test_steps_and_ramps_compose():
    m = model(end=8, nfe=8)
    step(m.p, at=0.5, to=2)
    ramp(m.p, start=2, end=4, to=6)
    ramp(m.p, start=4, end=6, to=0)
    step(m.p, at=8, to=9)
    assert values(m.p) == [1, 2, 2, 4, 6, 3, 0, 0, 9]


def test_a_ramp_may_start_between_points_and_end_after_the_horizon():
    m = model()
    ramp(m.p, start=2.5, end=12.5, to=11)
    assert values(m.p) == pytest.approx([1, 1, 1, 1.5, 2.5, 3.5])


def test_a_step_at_the_start_needs_no_earlier_value():
    m = model()
    step(m.guess, at=0, to=3)
    assert values(m.guess) == [3] * 6


def test_values_and_times_are_converted_to_the_models_units():
    m = model(end=300)
    step(m.p, at=2 * units.min, to=5.5 * units.bar)
    assert values(m.p) == pytest.approx([1, 1, 5.5e5, 5.5e5, 5.5e5, 5.5e5])


@pytest.mark.parametrize(
    "points", [[(1, 2), (3, 6)], {3: 6, 1: 2}, pd.Series([2, 6], index=[1, 3]), np.array([[1, 2], [3, 6]])]
)
@pytest.mark.parametrize(("how", "expected"), [("linear", [1, 2, 4, 6, 6, 6]), ("hold", [1, 2, 2, 6, 6, 6])])
def test_a_profile_follows_its_points(points, how, expected):
    m = model()
    profile(m.p, points, interpolation=how)
    assert values(m.p) == expected


def test_a_time_given_twice_is_a_jump():
    m = model()
    profile(m.guess, [(0, 0), (2, 2), (2, 10), (6, 14)])
    assert values(m.guess) == [0, 1, 10, 11, 12, 13]


def test_a_profile_may_be_a_function():
    m = model()
    profile(m.p, lambda t: t**2 * units.kPa)
    assert values(m.p) == pytest.approx([0, 1e3, 4e3, 9e3, 16e3, 25e3])


def test_noise_has_the_given_spread_about_the_signal_and_spares_the_start():
    m = model(end=10, nfe=1000)
    step(m.p, at=5, to=100)
    clean = np.array(values(m.p))
    noise(m.p, std=2, seed=1)
    added = values(m.p) - clean
    assert added[0] == 0
    # Four standard errors of 1000 samples.
    assert abs(added.mean()) < 4 * 2 / math.sqrt(1000)
    assert added.std() == pytest.approx(2, abs=4 * 2 / math.sqrt(2000))


def test_noise_depends_on_the_seed_and_with_an_interval_not_on_the_grid():
    def noisy(nfe, seed):
        m = model(nfe=nfe)
        noise(m.p, std=1, seed=seed, interval=1)
        return values(m.p)[1:]

    assert noisy(15, seed=3) == np.repeat(noisy(5, seed=3), 3).tolist()
    assert len(set(noisy(5, seed=3) + noisy(5, seed=4))) == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: step(m.guess, at=3, to=1), "guess: it has no fixed value at time 0. Fix it"),
        (lambda m: ramp(m.guess, start=0, end=2, to=1), "no fixed value at time 0"),
        (lambda m: profile(m.guess, {2: 1}), "no fixed value at time 0"),
        (lambda m: noise(m.guess, std=1, seed=0), "no fixed value at time 0"),
        (lambda m: step(m.p, at=6, to=1), "at=6 is outside the horizon, 0 to 5"),
        (lambda m: step(m.inlet.flow, at=6, to=1), r"^state\[:\].flow: "),
        (lambda m: step(m.p, at=-1, to=1), "outside the horizon"),
        (lambda m: step(m.p, at=math.nan, to=1), "at must be a finite number"),
        (lambda m: step(m.p, at=1, to=math.nan), "to must be a finite number"),
        (lambda m: step(m.p, at=1, to=math.inf * units.Pa), "to must be a finite number"),
        (lambda m: step(m.p, at=1, to="2"), "to must be a finite number"),
        (lambda m: step(m.p, at=1, to=m.p), "to "),
        (lambda m: step(m.p, at=1, to=2 * units.K), "must be in Pa"),
        (lambda m: step(m.p, at=1 * units.m, to=2), "must be in s"),
        (lambda m: step(m.opening, at=1, to=2 * units.K), "a plain number"),
        (lambda m: step(m.opening, at=4, to=50), r"50, at time 4, is outside its bounds \(0, 1\)"),
        (lambda m: step(m.gain, at=4, to=-1), "refuses -1, at time 4"),
        (lambda m: step(m.constant, at=1, to=2), "mutable=True"),
        (lambda m: step(m.constant[:], at=1, to=2), "mutable Param"),
        (lambda m: step(m.p[0], at=1, to=2), r"p\[0\]: this is one value"),
        (lambda m: step(m.x, at=1, to=2), "indexed by time alone"),
        (lambda m: step(m.x[0, :], at=1, to=2), "indexed by time alone"),
        (lambda m: step(m.state[:].flw, at=1, to=2), "flw"),
        (lambda m: step(m.inlet, at=1, to=2), r"not inlet \(Port\)"),
        (lambda m: step("p", at=1, to=2), "must be a Var or mutable Param"),
        (lambda m: ramp(m.p, start=3, end=3, to=2), "must be after its start"),
        (lambda m: profile(m.p, []), "pairs"),
        (lambda m: profile(m.p, [1, 2, 3]), "pairs"),
        (lambda m: profile(m.p, [(2, 1), (1, 1)]), "goes back in time, from 2 to 1"),
        (lambda m: profile(m.p, {60: 1, 120: 2}), "outside the horizon"),
        (lambda m: profile(m.p, pd.Series([1, None])), "the value at 1 must be a finite number"),
        (lambda m: profile(m.p, pd.Series([1], index=pd.to_datetime(["2020-01-01"]))), "Timestamp"),
        (lambda m: profile(m.p, lambda t: 1 if t < 4 else math.nan), "the value at 4"),
        (lambda m: profile(m.p, {0: 1}, interpolation="cubic"), "'linear' or 'hold'"),
        (lambda m: noise(m.p, std=-1, seed=0), "must not be negative"),
        (lambda m: noise(m.p, std=1, seed=None), "seed must be a whole number"),
        (lambda m: noise(m.p, std=1, seed=0, interval=0), "interval must be more than"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    m = model()
    before = state(m)
    with pytest.raises(SpecificationError, match=message):
        call(m)
    assert state(m) == before


@pytest.mark.parametrize(
    "choose", [lambda m: m.p, lambda m: m.inlet.flow, lambda m: m.x[:, "A"], lambda m: m.gain]
)
def test_an_undiscretised_model_is_refused(choose):
    with pytest.raises(SpecificationError, match="Discretise the model first"):
        step(choose(model(nfe=0)), at=3, to=2)
