"""Small optimisation problems with known answers, and a way to see that a model is unchanged."""

import shutil

import pyomo.environ as pyo
import pytest

IPOPT = shutil.which("ipopt")
needs_ipopt = pytest.mark.skipif(IPOPT is None, reason="needs an ipopt executable")


def square_root(of=2.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, bounds=(0, None))
    m.root = pyo.Constraint(expr=m.x**2 == of)
    return m


def hs071():
    """Problem 71 of Hock and Schittkowski, whose least objective is 17.0140173."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    m.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == 40)
    m.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    return m


def state(m):
    """Every value, flag, bound and domain, in a form that can be compared."""
    variables = [
        (v.name, v.value, v.fixed, str(v.lower), str(v.upper), str(v.domain))
        for v in m.component_data_objects(pyo.Var)
    ]
    return variables, [c.active for c in m.component_data_objects((pyo.Constraint, pyo.Objective, pyo.Block))]
