"""The check values of IAPWS R6-95, Tables 6 to 8. They are printed to nine digits."""

import math

import pytest
from pyomo.environ import ConcreteModel, units, value

from pidflow.properties import flash, fluid, helmholtz, iapws95

NINE_DIGITS = 1e-8
KG_PER_MOL = 0.018015268

# T / K, density / (kg/m3), p / kPa, cv / (kJ/kg/K), speed of sound / (m/s), s / (kJ/kg/K)
TABLE_7 = [
    (300.0, 996.556, 99.241835, 4.13018112, 1501.51914, 0.393062643),
    (300.0, 1005.308, 20002.2515, 4.06798347, 1534.92501, 0.387405401),
    (300.0, 1188.202, 700004.704, 3.4613558, 2443.57992, 0.132609616),
    (500.0, 0.435, 99.9679423, 1.50817541, 548.314253, 7.94488271),
    (500.0, 4.532, 999.938125, 1.66991025, 535.739001, 6.82502725),
    (500.0, 838.025, 10000.3858, 3.22106219, 1271.28441, 2.56690919),
    (500.0, 1084.564, 700000.405, 3.07437693, 2412.00877, 2.03237509),
    (647.0, 358.0, 22038.4756, 6.18315728, 252.145078, 4.32092307),
    (900.0, 0.241, 100.062559, 1.75890657, 724.027147, 9.16653194),
    (900.0, 52.615, 20000.069, 1.93510526, 698.445674, 6.59070225),
    (900.0, 870.769, 700000.006, 2.6642235, 2019.33608, 4.17223802),
]
# T / K, p / kPa, then liquid and vapour: density / (kg/m3), h / (kJ/kg), s / (kJ/kg/K)
TABLE_8 = [
    (275.0, 0.698451167, 999.887406, 0.00550664919, 7.75972202, 2504.28995, 0.028309467, 9.10660121),
    (450.0, 932.203564, 890.34125, 4.8120036, 749.161585, 2774.41078, 2.10865845, 6.60921221),
    (625.0, 16908.2693, 567.090385, 118.29028, 1686.26976, 2550.71625, 3.80194683, 5.18506121),
]


def state_at(pressure, enthalpy):
    m = ConcreteModel()
    m.water = iapws95.Iapws95ParameterBlock()
    m.states = m.water.build_state_block([0])
    m.states[0].pressure.fix(pressure)
    m.states[0].enth_mol.fix(enthalpy)
    return m, m.states[0]


def test_helmholtz_energy_and_its_derivatives_match_table_6():
    delta, tau = 838.025 / 322, 647.096 / 500
    residual = helmholtz.Residual(delta, tau, math.exp, second=True)
    pairs = [
        (helmholtz.ideal(delta, tau, math.exp, math.log), 2.04797733),
        (helmholtz.ideal_t(tau, math.exp) / tau, 9.04611106),
        (helmholtz.ideal_tt(tau, math.exp) / tau**2, -1.93249185),
        (residual.value, -3.42693206),
        (residual.d / delta, -0.36436665),
        (residual.dd / delta**2, 0.856063701),
        (residual.t / tau, -5.81403435),
        (residual.tt / tau**2, -2.23440737),
        (residual.dt / delta / tau, -1.12176915),
    ]
    for found, published in pairs:
        assert found == pytest.approx(published, rel=NINE_DIGITS)


@pytest.mark.parametrize("row", TABLE_7)
def test_the_fluid_in_floats_matches_table_7(row):
    temperature, density, pressure, _, _, entropy = row
    at = fluid.evaluate(temperature, density / KG_PER_MOL)
    assert at.pressure / 1e3 == pytest.approx(pressure, rel=NINE_DIGITS)
    assert at.entropy / KG_PER_MOL / 1e3 == pytest.approx(entropy, rel=NINE_DIGITS)


@pytest.mark.parametrize("row", TABLE_7)
def test_the_pyomo_expressions_match_table_7(row):
    temperature, density, _, cv, speed, _ = row
    # Setting the phase's variables directly reaches the rows beyond the range of pressure too.
    _model, state = state_at(1e5, 5e4)
    state.temperature_phase["Vap"].set_value(temperature, skip_validation=True)
    state.dens_mol_phase["Vap"].set_value(density / KG_PER_MOL, skip_validation=True)
    assert value(state.cv_mass_phase["Vap"]) / 1e3 == pytest.approx(cv, rel=NINE_DIGITS)
    assert value(state.speed_sound_phase["Vap"]) == pytest.approx(speed, rel=NINE_DIGITS)


@pytest.mark.parametrize("row", TABLE_8)
def test_wet_steam_matches_table_8(row):
    temperature, pressure, *by_phase = row
    assert flash.saturation_pressure(temperature) / 1e3 == pytest.approx(pressure, rel=NINE_DIGITS)
    _model, state = state_at(pressure * 1e3, iapws95.htpx(T=temperature * units.K, x=0.5))
    assert value(state.temperature) == pytest.approx(temperature, rel=NINE_DIGITS)
    for i, phase in enumerate(["Liq", "Vap"]):
        density, enthalpy, entropy = by_phase[i::2]
        # The fitted line adds up to 1e-6 J/mol, which is 6e-8 kJ/kg.
        assert value(state.dens_mass_phase[phase]) == pytest.approx(density, rel=2 * NINE_DIGITS)
        assert value(state.enth_mass_phase[phase]) / 1e3 == pytest.approx(enthalpy, rel=NINE_DIGITS, abs=6e-8)
        assert value(state.entr_mass_phase[phase]) / 1e3 == pytest.approx(entropy, rel=NINE_DIGITS, abs=1e-8)
