"""IAPWS-95 at a given temperature and density, in floats and fast enough to iterate on."""

import math
from typing import NamedTuple

import numpy as np

from pidflow.properties import helmholtz
from pidflow.properties.constants import COEFFICIENTS, CRITICAL_DENSITY, CRITICAL_TEMPERATURE, GAS_CONSTANT


def _tabulate() -> tuple[np.ndarray, np.ndarray]:
    """Write the logarithms of terms 1 to 54, and their derivatives, as one linear map.

    It acts on (1, delta, ..., delta^6, tau, tau^2, ln delta, ln tau) and gives five rows: the
    logarithm without its factor n, then `d`, `t`, `dd` and `tt` as in `helmholtz.Bell`.
    """
    terms = COEFFICIENTS["power"] + COEFFICIENTS["gaussian"]
    table = np.zeros((5, len(terms), 11))
    for i, term in enumerate(terms):
        log = table[0, i]
        log[9:] = term["d"], term["t"]
        if term.get("c"):
            log[term["c"]] = -1
        if "alpha" in term:
            alpha, epsilon, beta, gamma = (term[key] for key in ("alpha", "epsilon", "beta", "gamma"))
            log[:3] = -alpha * epsilon**2 - beta * gamma**2, 2 * alpha * epsilon, -alpha
            log[7:9] = 2 * beta * gamma, -beta
        table[1:, i, 0] = term["d"], term["t"], -term["d"], -term["t"]
    of_delta = np.array([0, 1, 2, 3, 4, 5, 6, 0, 0, 0, 0])
    of_tau = np.array([0, 0, 0, 0, 0, 0, 0, 1, 2, 0, 0])
    for row, factor in enumerate((of_delta, of_tau, of_delta * (of_delta - 1), of_tau * (of_tau - 1)), 1):
        table[row] += factor * table[0]
    return np.array([term["n"] for term in terms]), table.reshape(-1, 11)


_FACTORS, _TABLE = _tabulate()


class Fluid(NamedTuple):
    """Molar SI properties at one state. `x_t` is T dx/dT and `x_d` is density dx/d(density)."""

    pressure: float
    enthalpy: float
    entropy: float
    pressure_t: float
    pressure_d: float
    enthalpy_t: float
    enthalpy_d: float


def _residual(delta: float, tau: float) -> tuple[float, ...]:
    """What `helmholtz.Residual` calls value, d, t, dd, tt and dt."""
    powers = (1, delta, delta**2, delta**3, delta**4, delta**5, delta**6, tau, tau**2)
    rows = _TABLE.dot((*powers, math.log(delta), math.log(tau))).reshape(5, -1)
    terms = _FACTORS * np.exp(rows[0])
    value = float(terms.sum())
    d, t, dd, tt = rows[1:].dot(terms).tolist()
    (d_d, dt), (_, t_t) = (rows[1:3] * terms).dot(rows[1:3].T).tolist()
    dd, tt = dd + d_d, tt + t_t
    if abs(tau - 1) < 0.25:  # Further out, the last two terms are below 1e-19.
        for bell in helmholtz.critical_terms(delta, tau, math.exp, second=True):
            value += bell.value
            d += bell.value * bell.d
            t += bell.value * bell.t
            dd += bell.value * (bell.d**2 + bell.dd)
            tt += bell.value * (bell.t**2 + bell.tt)
            dt += bell.value * (bell.d * bell.t + bell.dt)
    return value, d, t, dd, tt, dt


def evaluate(temperature: float, density: float) -> Fluid:
    """The single-phase fluid at `temperature` and molar `density`, stable or not."""
    delta, tau = density / CRITICAL_DENSITY, CRITICAL_TEMPERATURE / temperature
    value, d, t, dd, tt, dt = _residual(delta, tau)
    value += helmholtz.ideal(delta, tau, math.exp, math.log)
    t += helmholtz.ideal_t(tau, math.exp)
    tt += helmholtz.ideal_tt(tau, math.exp)
    rt = GAS_CONSTANT * temperature
    return Fluid(
        pressure=density * rt * (1 + d),
        enthalpy=rt * (1 + t + d),
        entropy=GAS_CONSTANT * (t - value),
        pressure_t=density * rt * (1 + d - dt),
        pressure_d=density * rt * (1 + 2 * d + dd),
        enthalpy_t=rt * (1 + d - dt - tt),
        enthalpy_d=rt * (d + dd + dt),
    )
