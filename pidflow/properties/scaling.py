"""Scaling factors of the steam package, for both of IDAES's scaling interfaces."""

from typing import Any, ClassVar

from idaes.core.scaling import CustomScalerBase
from pyomo.environ import Constraint, Expression, Var

from pidflow.properties.constants import LIQUID, MOLAR_MASS

#: Factors by component name; "name[index]" overrides "name".
FACTORS: dict[str, float] = {
    "flow_mol": 1e-2,
    "flow_mass": 1e-2 / MOLAR_MASS,
    "flow_vol": 1e1,
    "pressure": 1e-5,
    "pressure_sat": 1e-5,
    "temperature": 1e-2,
    "temperature_phase": 1e-2,
    "temperature_sat": 1e-2,
    "vapor_frac": 1.0,
    "phase_frac": 1.0,
    "dens_mol": 1e-3,
    "dens_mol_phase": 1e-2,
    f"dens_mol_phase[{LIQUID}]": 1e-4,
    "dens_mass": 1e-1,
    "dens_mass_phase": 1.0,
    f"dens_mass_phase[{LIQUID}]": 1e-3,
    "energy_density_terms": 1e-7,
    f"energy_density_terms[{LIQUID}]": 1e-8,
    **{
        f"{quantity}_{basis}{suffix}": factor * per_basis
        for quantity, factor in {
            "enth": 1e-4,
            "energy_internal": 1e-4,
            "entr": 1e-2,
            "cp": 1e-1,
            "cv": 1e-1,
        }.items()
        for basis, per_basis in {"mol": 1.0, "mass": 1e-2}.items()
        for suffix in ("", "_phase", "_sat_phase")
    },
    # The equation of state is scaled as it is written.
    "pressure_eqn": 1.0,
    "enthalpy_eqn": 1.0,
    "enth_mol_sat_eqn": 1e-4,
    "pressure_sat_eqn": 1e-2,
}


def flow_terms(state: Any, flow_factor: float, enthalpy_factor: float) -> list[tuple[Any, float]]:
    """The flow terms that `state` has built, each with the factor that follows from its variables'."""
    factors = {
        "material_flow_terms": flow_factor,
        "material_flow_share": flow_factor,
        "enthalpy_flow_terms": flow_factor * enthalpy_factor,
        "enthalpy_flow_share": flow_factor * enthalpy_factor,
    }
    built = [(state.component(name), factor) for name, factor in factors.items()]
    return [(term, factor) for terms, factor in built if terms is not None for term in terms.values()]


class Iapws95Scaler(CustomScalerBase):
    """Scales what a state block has built. Set `default_scaling_factors["flow_mol"]` to suit the plant."""

    DEFAULT_SCALING_FACTORS: ClassVar[dict[str, float]] = FACTORS

    def variable_scaling_routine(
        self, model: Any, overwrite: bool = False, submodel_scalers: Any = None
    ) -> None:
        self._apply_defaults(model, (Var, Expression), overwrite)
        factors = self.get_scaling_factor(model.flow_mol), self.get_scaling_factor(model.enth_mol)
        for term, factor in flow_terms(model, *factors):
            self.set_component_scaling_factor(term, factor, overwrite=overwrite)

    def constraint_scaling_routine(
        self, model: Any, overwrite: bool = False, submodel_scalers: Any = None
    ) -> None:
        self._apply_defaults(model, (Constraint,), overwrite)

    def _apply_defaults(self, model: Any, kinds: tuple[type, ...], overwrite: bool) -> None:
        defaults = self.default_scaling_factors
        for item in list(model.component_data_objects(kinds, descend_into=False)):
            factor = defaults.get(item.local_name, defaults.get(item.parent_component().local_name))
            if factor is not None:
                self.set_component_scaling_factor(item, factor, overwrite=overwrite)
