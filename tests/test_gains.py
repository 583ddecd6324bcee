import dataclasses
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.environ import units

from pidflow import Gains, SpecificationError

sizes = st.floats(1e-3, 1e3)
SPANS = {"measurement_span": 200, "output_span": 100}


@settings(derandomize=True, deadline=None, database=None)
@given(kc=sizes, ti=sizes, td=sizes, frequency=sizes, sign=st.sampled_from([1, -1]))
def test_each_form_has_its_transfer_function(kc, ti, td, frequency, sign):
    s, kc = (1 + 1j) * frequency, sign * kc
    for gains, expected in (
        (Gains.standard(kc, ti, td), kc * (1 + 1 / (ti * s) + td * s)),
        (Gains.series(kc, ti, td), kc * (1 + 1 / (ti * s)) * (1 + td * s)),
    ):
        assert gains.kp + gains.ki / s + gains.kd * s == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("form", [Gains.standard, Gains.series])
@pytest.mark.parametrize("ti", [None, "none", 0, math.inf])
def test_ways_to_say_no_integral_action(form, ti):
    assert form(-2, ti, 3) == Gains(-2, 0, -6)


@settings(derandomize=True, deadline=None, database=None)
@given(kc=sizes, ti=sizes | st.none(), td=sizes | st.just(0), sign=st.sampled_from([1, -1]))
def test_conversions_round_trip(kc, ti, td, sign):
    gains = Gains.standard(sign * kc, ti, td)
    assert gains.to_standard() == pytest.approx((sign * kc, ti or math.inf, td), rel=1e-14, abs=0)
    band = gains.to_proportional_band(**SPANS)
    interacting = Gains.series(sign * kc, ti, td)
    for before, after in (
        (gains, Gains.proportional_band(**band._asdict(), **SPANS)),
        (interacting, Gains.series(*interacting.to_series())),
    ):
        assert dataclasses.astuple(after) == pytest.approx(dataclasses.astuple(before), rel=1e-12, abs=0)


def test_the_series_form_has_the_longer_integral_time():
    # 2 (1 + 1/(8s)) (1 + 2s) and 0.5 (1 + 1/(2s)) (1 + 8s) both expand to 2.5 + 0.25/s + 4s.
    assert Gains(2.5, 0.25, 4).to_standard() == pytest.approx((2.5, 10, 1.6))
    assert Gains.series(0.5, 2, 8).to_series() == pytest.approx((2, 8, 2))


@settings(derandomize=True, deadline=None, database=None)
@given(kc=sizes, td=sizes)
def test_a_double_zero_has_a_series_form_despite_rounding(kc, td):
    # A double root moves by the square root of the rounding error.
    assert Gains.standard(kc, 4 * td, td).to_series() == pytest.approx((kc / 2, 2 * td, 2 * td), rel=1e-7)


def test_an_error_of_one_band_moves_the_output_over_its_span():
    gains = Gains.proportional_band(25, ti=10, sign=-1, **SPANS)
    assert gains.kp * 0.25 * 200 == -100
    assert gains.to_proportional_band(**SPANS) == (25, 10, 0, -1)


@pytest.mark.parametrize(
    ("name", "gains"),
    [("conservative", (0.5, 0.05, 2)), ("balanced", (1, 0.1, 5)), ("Aggressive", (2, 0.2, 10))],
)
def test_presets(name, gains):
    assert Gains.preset(name) == Gains(*gains)
    with pytest.raises(SpecificationError, match="no series form"):
        Gains.preset(name).to_series()


def test_gains_are_immutable_plain_floats():
    gains = Gains(np.float32(2), np.int64(1))
    assert repr(gains) == "Gains(kp=2.0, ki=1.0, kd=0.0)"
    assert repr(Gains.standard(-1)) == "Gains(kp=-1.0, ki=0.0, kd=0.0)"
    assert {pickle.loads(pickle.dumps(gains))} == {Gains(2, 1)}
    with pytest.raises(dataclasses.FrozenInstanceError):
        gains.kp = 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gains(1, -2), "mixed signs: kp=1, ki=-2"),
        (lambda: Gains(0, 1, -1), "mixed signs"),
        (lambda: Gains(math.nan), "kp must be finite; got nan"),
        (lambda: Gains(1, 0, math.inf), "kd must be finite"),
        (lambda: Gains("1"), "kp must be a plain number"),
        (lambda: Gains(1, None), "ki must be a plain number"),
        (lambda: Gains(1 / units.Pa), "kp must be a plain number in the units of the loop; got 1/Pa"),
        (lambda: Gains.standard(1, ti=-5), "ti .* cannot be negative; got -5"),
        (lambda: Gains.standard(1, ti=math.nan), "ti must be finite"),
        (lambda: Gains.series(1, td=-1), "td .* cannot be negative; got -1"),
        (lambda: Gains(10**400), "kp must be finite"),
        (lambda: Gains(0, 1).to_standard(), "no standard or series form .* kp is 0"),
        (lambda: Gains(0, 1).to_series(), "kp is 0"),
        (lambda: Gains(0, 1).to_proportional_band(**SPANS), "kp is 0"),
        (lambda: Gains.standard(1, 3.99, 1).to_series(), "no series form.* ti=3.99 and td=1"),
        (lambda: Gains.proportional_band(0, **SPANS), "band must be above 0; got 0"),
        (lambda: Gains.proportional_band(-50, **SPANS), "band must be above 0; got -50"),
        (lambda: Gains.proportional_band(50, sign=0, **SPANS), "sign must be 1 or -1"),
        (lambda: Gains.proportional_band(50, measurement_span=0, output_span=1), "measurement_span must be"),
        (lambda: Gains(1).to_proportional_band(measurement_span=1, output_span=-1), "output_span must be"),
        (lambda: Gains.preset("fast"), "no preset 'fast'. Choose from conservative, balanced, aggressive"),
    ],
)
def test_bad_gains_are_refused(make, message):
    with pytest.raises(SpecificationError, match=message):
        make()


def test_gains_import_no_modelling_library():
    script = "import sys; from pidflow import Gains; print({'pyomo', 'idaes', 'casadi'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
