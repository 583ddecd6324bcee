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
    ],
)
def test_bad_gains_are_refused(make, message):
    with pytest.raises(SpecificationError, match=message):
        make()


def test_gains_import_no_modelling_library():
    script = "import sys; from pidflow import Gains; print({'pyomo', 'idaes', 'casadi'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
