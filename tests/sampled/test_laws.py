"""The law against SciPy's discrete filters, arithmetic done on paper, and its own invariants."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from pidflow import Gains, SampledPID

SCIPY_METHODS = {"backward": "backward_diff", "forward": "euler", "trapezoid": "bilinear"}


def filtered(numerator, denominator, x, dt, method):
    b, a, _ = signal.cont2discrete((numerator, denominator), dt, method=method)
    return signal.lfilter(b[0], a, x)


@pytest.mark.parametrize("form", ["positional", "velocity"])
@pytest.mark.parametrize("integration", SCIPY_METHODS)
@pytest.mark.parametrize("smoothing", [{"filter_n": 8}, {"filter_time": 0.15}, {"filter_alpha": 0.75}])
@pytest.mark.parametrize(("sign", "beta", "gamma"), [(1, 1, 0), (1, 1, 1), (-1, 0.6, 0.3)])
def test_the_linear_law_is_scipys_discretisation(form, integration, smoothing, sign, beta, gamma):
    kp, ki, kd, tf, dt = 2.5 * sign, 0.7 * sign, 3 * sign, 0.15, 0.05
    r, y, f = np.random.default_rng(0).normal(size=(3, 200))
    r[0] = y[0] = 0  # SciPy's filters start from rest at zero.
    expected = (
        0.3
        + kp * (beta * r - y)
        + filtered([ki], [1, 0], r - y, dt, SCIPY_METHODS[integration])
        + filtered([kd, 0], [tf, 1], gamma * r - y, dt, "backward_diff")
        + f
    )
    options = {"form": form, "integration": integration, "setpoint_weight": beta, "derivative_weight": gamma}
    pid = SampledPID(Gains(kp, ki, kd), bias=0.3, **options, **smoothing)
    outputs = [pid.update(r[k], y[k], dt, feedforward=f[k]).output for k in range(200)]
    assert outputs == pytest.approx(expected, abs=1e-11)


def test_a_supplied_rate_is_filtered_only_if_asked():
    rates = np.random.default_rng(0).normal(size=50)
    for options, expected in (
        ({}, rates),
        ({"filter_n": 4}, filtered([1], [0.5, 1], rates, 0.1, "backward_diff")),
    ):
        pid = SampledPID(Gains(1, 0, 2), supplied_rate=True, **options)
        assert [pid.update(0, 0, 0.1, rate=rate).output for rate in rates] == pytest.approx(2 * expected)


# Kp 2, Ki 0.25 and Kd 4 make Ti 8 and Td 2. With dt 1, each filter below has alpha = 1/2. The errors are
# 1, 4, 2, -1, so P is 2, 8, 4, -2, and the filtered difference makes D 0, 6, -1, -6.5.
@pytest.mark.parametrize(
    ("options", "unlimited", "integrals"),
    [
        (
            {
                "integration": "forward",
                "supplied_rate": True,
                "antiwindup_type": "freeze",
                "integral_limit": 0.5,
            },
            [3, 9.25, 5.25, -0.5],
            [0.25, 0.25, 0.5, 0.25],
        ),
        (
            {
                "integration": "trapezoid",
                "filter_n": 2,
                "antiwindup_type": "back_calculation",
                "tracking_time": 2,
            },
            [2.125, 14.75, 0.125, -11.25],
            [0.125, -3.625, -2.875, -0.125],
        ),
        (
            {"filter_n": 2, "antiwindup_type": "directional_clamping"},
            [2.25, 15.25, 3.75, -8],
            [0.25, 0.25, 0.75, 0.75],
        ),
        (
            {"filter_alpha": 0.5, "antiwindup_type": "none", "integral_limit": 1.5},
            [2.25, 15.25, 4.5, -7.25],
            [0.25, 1.25, 1.5, 1.25],
        ),
    ],
)
def test_common_combinations_sample_by_sample(options, unlimited, integrals):
    pid = SampledPID(Gains(2, 0.25, 4), limits=(-6, 6), **options)
    for error, v, integral in zip([1, 4, 2, -1], unlimited, integrals, strict=True):
        sample = pid.update(0, -error, 1, rate=0.25 if "supplied_rate" in options else None)
        assert (sample.unlimited_output, pid.integral) == (v, integral)
        assert (sample.output, sample.saturated) == (np.clip(v, -6, 6), abs(v) > 6)


seeded = settings(derandomize=True, deadline=None, database=None)
any_advice = pytest.mark.filterwarnings("ignore::pidflow.PidflowWarning")
sizes, values = st.floats(0.01, 10), st.floats(-100, 100)
gains = st.builds(
    lambda sign, *terms: Gains(*(sign * term for term in terms)),
    st.sampled_from([1, -1]),
    sizes,
    sizes,
    sizes | st.just(0),
)
shared = st.fixed_dictionaries(
    {"limits": st.builds(lambda lower, span: (lower, lower + span), values, sizes)},
    optional={
        "bias": values,
        "integration": st.sampled_from(list(SCIPY_METHODS)),
        "filter_n": sizes,
        "setpoint_weight": st.floats(0, 1),
        "derivative_weight": st.floats(0, 1),
        "deadband": sizes,
        "tracking_time": sizes,
    },
)
methods = st.just({"form": "velocity"}) | st.fixed_dictionaries(
    {
        "antiwindup_type": st.sampled_from(
            ["none", "freeze", "directional_clamping", "back_calculation", "integrator_reset"]
        ),
        "integral_limit": st.none() | sizes,
    }
)
rows = st.lists(st.tuples(values, values, values, st.none() | values, sizes), min_size=3, max_size=15)


@any_advice
@seeded
@given(gains, shared, methods, rows, st.none() | values)
def test_the_output_is_the_limited_sum_of_the_terms(gains, options, method, rows, start):
    pid = SampledPID(gains, **options, **method)
    (lower, upper), bias = options["limits"], options.get("bias", 0)
    if start is not None:
        pid.start_at(start)
    last = bias if start is None else start
    for r, y, f, z, dt in rows:
        s = pid.update(r, y, dt, feedforward=f, tracking=z)
        assert lower <= s.output <= upper
        assert s.output == sorted([lower, s.unlimited_output, upper])[1]
        assert s.saturated == (not lower <= s.unlimited_output <= upper)
        # Terms reach 1e5, whose rounding error is 1e-11.
        total = bias + s.proportional + s.integral + s.derivative + s.feedforward
        assert total == pytest.approx(s.unlimited_output, abs=1e-9)
        assert s.move == s.output - last
        if method.get("integral_limit"):
            assert abs(pid.integral) <= method["integral_limit"]
        last = s.output


@any_advice
@seeded
@given(gains, shared, rows, sizes, st.none() | values)
def test_the_velocity_form_is_the_positional_with_integrator_reset(gains, options, rows, dt, start):
    velocity = SampledPID(gains, form="velocity", **options)
    positional = SampledPID(gains, antiwindup_type="integrator_reset", **options)
    if start is not None:
        velocity.start_at(start)
        positional.start_at(start)
    for r, y, f, z, _ in rows:
        a, b = (pid.update(r, y, dt, feedforward=f, tracking=z) for pid in (velocity, positional))
        assert dataclasses.astuple(a)[:-1] == pytest.approx(dataclasses.astuple(b)[:-1], abs=1e-8)


@any_advice
@seeded
@given(gains, shared, methods, rows)
def test_negating_the_gains_and_the_signals_changes_no_output(gains, options, method, rows):
    pid = SampledPID(gains, **options, **method)
    mirror = SampledPID(Gains(-gains.kp, -gains.ki, -gains.kd), **options, **method)
    for r, y, f, z, dt in rows:
        signals = {"dt": dt, "feedforward": f, "tracking": z}
        assert pid.update(r, y, **signals) == mirror.update(-r, -y, **signals)


def test_sampled_controllers_import_only_the_standard_library():
    script = (
        "import sys; before = set(sys.modules); from pidflow import Gains, SampledCascade, SampledPID; "
        "SampledCascade(SampledPID(Gains(1)), SampledPID(Gains(1))).update(1, 0, 0, 1); "
        "print({name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "{'pidflow'}"
