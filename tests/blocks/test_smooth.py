import shutil
from decimal import Decimal, localcontext

import numpy as np
import pytest
from pyomo.environ import SolverFactory
from scipy.special import expit
from support.loops import controller_alone, series

from pidflow import Gains
from pidflow.blocks.smooth import smooth_max, smooth_min, smooth_step

POINTS = [0.0, *(sign * 1.2345 * 10.0**power for power in range(-8, 31) for sign in (1, -1))]


def test_the_smooth_bound_keeps_its_precision_far_outside_the_limits():
    with localcontext(prec=100):
        lower, upper, eps = Decimal("0.05"), Decimal("0.9"), Decimal("1e-4")
        for v in map(Decimal, POINTS):
            raised = (v + lower + ((v - lower) ** 2 + eps**2).sqrt()) / 2
            exact = (raised + upper - ((raised - upper) ** 2 + eps**2).sqrt()) / 2
            found = smooth_min(smooth_max(float(v), 0.05, 1e-4), 0.9, 1e-4)
            # The worst case is where eps^2 drops out of the root: eps * sqrt(machine epsilon).
            assert found == pytest.approx(float(exact), abs=2e-12)


def test_the_smooth_step_is_the_logistic_function():
    for x in [*POINTS, *np.linspace(-0.2, 0.2, 401)]:
        assert smooth_step(float(x), 200) == pytest.approx(expit(400 * x), abs=1e-15)


@pytest.mark.skipif(shutil.which("ipopt") is None, reason="needs an ipopt executable")
@pytest.mark.parametrize("options", [{}, {"mv_bound_type": "LOGISTIC"}], ids=["clamping", "logistic"])
def test_an_ipopt_executable_can_differentiate_far_past_a_limit(options):
    m = controller_alone(gains=Gains(1000, 1), setpoint=1, limits=(0, 1), start="integral", **options)
    m.fs.ctrl.mv_integral_component[0].fix(0)
    SolverFactory("ipopt").solve(m)
    assert series(m.fs.u) == pytest.approx(1)
