"""Flowsheets of IDAES's own parts, left at their default values. Each has a setpoint step at time 10."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
from idaes.models.unit_models import CSTR, PFR, Flash, HeatExchanger, Mixer, MomentumMixingType, Separator
from pidflow.flowsheets.reactor import FEED
from pyomo.network import Arc

import pidflow
from pidflow import Gains, PIDController

STATIC = {"dynamic": False, "has_holdup": False}


def _flowsheet(horizon):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=True, time_set=[0, horizon], time_units=pyo.units.s)
    return m


def _discretise(m, nfe):
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=nfe, wrt=m.fs.time)


def _saponification(fs):
    fs.solution = SaponificationParameterBlock()
    fs.reaction = SaponificationReactionParameterBlock(property_package=fs.solution)
    return {
        "property_package": fs.solution,
        "reaction_package": fs.reaction,
        "has_heat_of_reaction": True,
        "has_heat_transfer": True,
    }


def _feed_liquor(port):
    port.flow_vol.fix(1e-3)
    port.temperature.fix(303.15)
    port.pressure.fix(101325)
    for species, concentration in FEED.items():
        port.conc_mol_comp[:, species].fix(concentration)


def _feed_aromatics(port, flow, temperature, pressure=101325):
    port.flow_mol.fix(flow)
    port.temperature.fix(temperature)
    port.pressure.fix(pressure)
    port.mole_frac_comp.fix(0.5)


def _start(m, to):
    m.fs.fix_initial_conditions()
    m.fs.ctrl.close_loop()
    pidflow.inputs.step(m.fs.ctrl.setpoint, at=10, to=to)
    return m


def recycle(nfe=20):
    """A Mixer, a CSTR and a splitter that returns 60% of its flow."""
    m = _flowsheet(1000)
    fs = m.fs
    fs.reactor = CSTR(has_holdup=True, **_saponification(fs))
    mixing = {"inlet_list": ["fresh", "returned"], "momentum_mixing_type": MomentumMixingType.none}
    fs.mixer = Mixer(property_package=fs.solution, **mixing, **STATIC)
    fs.splitter = Separator(property_package=fs.solution, outlet_list=["product", "returned"], **STATIC)
    fs.to_reactor = Arc(source=fs.mixer.outlet, destination=fs.reactor.inlet)
    fs.to_splitter = Arc(source=fs.reactor.outlet, destination=fs.splitter.inlet)
    fs.to_mixer = Arc(source=fs.splitter.returned, destination=fs.mixer.returned)
    mixer, reactor, splitter = fs.mixer, fs.reactor, fs.splitter
    fs.ctrl = PIDController(
        process_var=reactor.outlet.temperature,
        manipulated_var=reactor.heat_duty,
        gains=Gains(1e4, 100),
        setpoint=308,
        limits=(0, 1e5),
        start="steady",
    )
    _discretise(m, nfe)
    _feed_liquor(mixer.fresh)
    mixer.outlet.pressure.fix(101325)
    reactor.volume.fix(0.1)
    splitter.split_fraction[:, "returned"].fix(0.6)
    return _start(m, to=312)


def flash(nfe=10):
    """Benzene and toluene, with the vapour flow held by the duty."""
    m = _flowsheet(100)
    fs = m.fs
    fs.aromatics = GenericParameterBlock(**configuration)
    fs.flash = Flash(property_package=fs.aromatics, **STATIC)
    fs.ctrl = PIDController(
        process_var=fs.flash.control_volume.properties_out[:].flow_mol_phase["Vap"],
        manipulated_var=fs.flash.heat_duty,
        gains=Gains(5e3, 1e4),
        setpoint=0.3,
        limits=(0, 5e4),
        start="steady",
    )
    _discretise(m, nfe)
    _feed_aromatics(fs.flash.inlet, 1, 330)
    fs.flash.deltaP.fix(0)
    return _start(m, to=0.7)


def heat_exchanger(nfe=10):
    """Benzene and toluene on both sides, with the cold outlet's temperature held by the hot flow."""
    m = _flowsheet(200)
    fs = m.fs
    fs.aromatics = GenericParameterBlock(**configuration)
    side = {"property_package": fs.aromatics}
    fs.exchanger = HeatExchanger(hot_side=side, cold_side=side, **STATIC)
    fs.ctrl = PIDController(
        process_var=fs.exchanger.cold_side_outlet.temperature,
        manipulated_var=fs.exchanger.hot_side_inlet.flow_mol,
        gains=Gains(0.01, 0.01),
        setpoint=320,
        limits=(0.1, 5),
        start="steady",
    )
    _discretise(m, nfe)
    _feed_aromatics(fs.exchanger.hot_side_inlet, 1, 360)
    _feed_aromatics(fs.exchanger.cold_side_inlet, 1, 300)
    # The package gives its liquids a heat capacity of about 0.15 J/(mol K), so this is one transfer unit.
    fs.exchanger.area.fix(0.002)
    fs.exchanger.overall_heat_transfer_coefficient.fix(100)
    return _start(m, to=330)


def plug_flow(nfe=12):
    """A PFR, which has a second discretised domain, with its outlet's temperature held by its inlet's."""
    m = _flowsheet(600)
    fs = m.fs
    fs.tube = PFR(has_holdup=True, finite_elements=8, **_saponification(fs))
    states = fs.tube.control_volume.properties
    fs.ctrl = PIDController(
        process_var=states[:, 1].temperature,
        manipulated_var=fs.tube.inlet.temperature,
        gains=Gains(0.3, 0.02),
        setpoint=306,
        limits=(299, 320),
        start="steady",
    )
    _discretise(m, nfe)
    _feed_liquor(fs.tube.inlet)
    fs.tube.length.fix(2)
    fs.tube.area.fix(0.01)
    fs.tube.heat_duty.fix(0)
    return _start(m, to=310)
