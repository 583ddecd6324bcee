"""Steam tanks in series, each with its pressure held by the valve before it."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock, MaterialBalanceType
from idaes.models.unit_models import Heater, Valve
from pidflow.flowsheets.steam_tank import gas_valve_law
from pyomo.network import Arc

import pidflow
from pidflow.properties import iapws95


def setpoint(tank, tanks):
    """Each valve is 60% open at rest, since it takes an equal share of the drop in pressure squared."""
    return (3e5**2 + (tanks - 1 - tank) * (3e5**2 - 101325**2) / 0.36) ** 0.5


def build_train(tanks, nfe):
    """From rest, the supply pressure rises by 5% at time 6."""
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, 12], time_units=pyo.units.s)
    fs.steam = iapws95.Iapws95ParameterBlock()
    common = {"property_package": fs.steam, "material_balance_type": MaterialBalanceType.componentTotal}
    each = range(tanks)
    fs.valve = Valve(
        range(tanks + 1), dynamic=False, has_holdup=False, pressure_flow_callback=gas_valve_law, **common
    )
    fs.tank = Heater(each, has_holdup=True, **common)
    fs.feed = Arc(each, rule=lambda fs, i: {"source": fs.valve[i].outlet, "destination": fs.tank[i].inlet})
    fs.vent = Arc(
        each, rule=lambda fs, i: {"source": fs.tank[i].outlet, "destination": fs.valve[i + 1].inlet}
    )
    loops = {
        i: {
            "process_var": fs.tank[i].outlet.pressure,
            "manipulated_var": fs.valve[i].valve_opening,
            "gains": pidflow.Gains(1e-6, 2e-6),
            "setpoint": setpoint(i, tanks),
            "limits": (0, 1),
            "start": "steady",
        }
        for i in each
    }
    fs.ctrl = pidflow.PIDController(each, initialize=loops)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=nfe, wrt=fs.time)

    fs.valve[0].inlet.pressure.fix(setpoint(-1, tanks))
    fs.valve[0].inlet.enth_mol.fix(5.2e4)
    fs.valve[tanks].valve_opening.fix(1)
    fs.valve[tanks].outlet.pressure.fix(101325)
    fs.fix_initial_conditions()
    for i in each:
        fs.tank[i].control_volume.volume.fix(2)
        fs.tank[i].heat_duty.fix(0)
        fs.ctrl[i].close_loop()
    pidflow.inputs.step(fs.valve[0].inlet.pressure, at=6, to=1.05 * setpoint(-1, tanks))
    return m
