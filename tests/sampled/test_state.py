import copy
import json
import pickle
import random
from pathlib import Path

import pytest

from pidflow import DataError, Gains, SampledCascade, SampledPID

# Files as a release wrote them. They are never edited: every later release must open them.
DATA = Path(__file__).parent / "data"
OPTIONS = [
    {},
    {"form": "velocity", "integration": "forward", "limits": (-1, None), "setpoint_weight": 0.3},
    {"integration": "trapezoid", "limits": (0, 1), "tracking_time": 2, "filter_alpha": 0.7, "deadband": 0.1},
    {"integration": "forward", "limits": (0, 1), "antiwindup_type": "freeze", "integral_limit": 0.2},
    {"derivative_on_error": True, "filter_time": 0.4, "bias": 0.1},
]


def saved(name):
    return json.loads((DATA / f"{name}-v1.json").read_text())


def through_json(controller):
    state = controller.to_state()
    read = json.loads(json.dumps(state, allow_nan=False))
    assert read == state
    return type(controller).from_state(read)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_controller_restored_before_every_sample_gives_the_same_bits(options):
    original, restored = (SampledPID(Gains(0.7, 0.1, 2.1), **options) for _ in range(2))
    events = {
        10: lambda pid: pid.retune(Gains(1.1, 0.2, 3.3)),
        20: lambda pid: pid.set_manual(0.3),
        25: lambda pid: pid.set_automatic(),
        30: lambda pid: setattr(pid, "limits", (-0.5, 0.7)),
        40: lambda pid: pid.start_at(0.1),
    }
    draw = random.Random(0).uniform
    for k in range(50):
        if k in events:
            events[k](original)
            events[k](restored)
        restored = through_json(restored)
        inputs, signals = (draw(0, 1), draw(0, 1), draw(0.05, 0.2)), {"feedforward": draw(0, 0.1)}
        assert repr(restored.update(*inputs, **signals)) == repr(original.update(*inputs, **signals))


def test_so_does_a_cascade():
    original, restored = (
        SampledCascade(SampledPID(Gains(2, 0.1)), SampledPID(Gains(1, 1), limits=(0, 1)), outer_every=3)
        for _ in range(2)
    )
    draw = random.Random(0).uniform
    for _ in range(50):
        restored = through_json(restored)
        inputs = draw(0, 1), draw(0, 1), draw(0, 1), draw(0.05, 0.2)
        assert repr(restored.update(*inputs)) == repr(original.update(*inputs))


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda pid: pickle.loads(pickle.dumps(pid))])
def test_a_copy_is_independent(clone):
    pid = SampledPID(Gains(0, 1))
    pid.update(1, 0, 1)
    other = clone(pid)
    assert [it.update(1, 0, 1).output for it in (pid, pid, other)] == [2, 3, 2]


def test_a_state_shares_nothing_with_its_controller():
    pid = SampledPID(Gains(1), limits=(0, 1))
    state = pid.to_state()
    state["options"]["limits"][1] = state["options"]["bias"] = state["memory"]["accumulator"] = 9
    assert pid.to_state() == SampledPID(Gains(1), limits=(0, 1)).to_state()


def test_a_controller_saved_in_version_1_opens():
    # Kp 2, Ki 0.25, Kd 4, alpha 1/2, trapezoid, Tt 2, limits -6..6; saved with I -3.625, D 6 and e 4.
    pid = SampledPID.from_state(saved("pid"))
    sample = pid.update(0, -2, 1)
    assert (sample.proportional, sample.integral, sample.derivative) == (4, -3.625 + 0.25 * 3, (6 - 8) / 2)
    assert pid.update(0, 1, 1).output == -6
    assert pid.integral == -2.75 + (11.25 - 6) / 2


def test_a_cascade_saved_in_version_1_opens():
    # The outer loop (Kp 2, Ki 0.25) has run once at e 1, and is due at the second sample from now.
    # The inner (Kp 1, Ki 0.125, velocity form) is at its upper limit, 1, with e 2.375.
    both = SampledCascade.from_state(saved("cascade"))
    first, second = both.update(1, 0, 0, 0.5), both.update(1, 0, 1, 0.5)
    assert (first.outer, first.inner_setpoint, first.output) == (None, 2.375, 1)
    assert (second.outer.integral, second.output) == (0.375, 1 - 1 + 0.125 * 0.5 * 1.375)


def places(state):
    """Each dict in a state, with each of its keys."""
    for key, value in list(state.items()):
        yield state, key
        if isinstance(value, dict):
            yield from places(value)


@pytest.mark.parametrize(("kind", "name"), [(SampledPID, "pid"), (SampledCascade, "cascade")])
def test_damage_to_any_entry_is_a_data_error_that_names_it(kind, name):
    state = saved(name)
    for section, key in places(state):
        kept = section.pop(key)
        with pytest.raises(DataError, match=key):
            kind.from_state(state)
        for bad in ("?", float("nan"), [1, 2, 3]):
            section[key] = bad
            with pytest.raises(DataError, match=None if key in ("outer", "inner") else key):
                kind.from_state(state)
        section[key] = kept
    assert kind.from_state(state).to_state() == saved(name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state: {**state, "version": 2}, "version 2, .* reads up to version 1. Upgrade pidflow"),
        (lambda state: {**state, "version": 0}, "damaged: its version"),
        (lambda state: {**state, "extra": 1}, "unknown entries extra"),
        (lambda state: {**state, "memory": {**state["memory"], "manual": True}}, "in manual"),
        (
            lambda state: {**state, "gains": {"kp": 1, "ki": -1, "kd": 0}},
            "damaged: The gains have mixed signs",
        ),
        (json.dumps, r"got a str. Read a file with json.load\(\)"),
        (lambda state: saved("cascade"), "its format is 'pidflow.SampledCascade'"),
    ],
)
def test_other_faults_of_a_state(change, message):
    with pytest.raises(DataError, match=message):
        SampledPID.from_state(change(saved("pid")))


def test_a_cascade_cannot_wait_longer_than_its_outer_interval():
    with pytest.raises(DataError, match="must be below outer_every"):
        SampledCascade.from_state({**saved("cascade"), "outer_every": 1})
