"""Names the mistakes that make a model ill-posed."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.dae import DerivativeVar

from pidflow.engine import structure
from pidflow.engine.arrays import Floats, Ints, Mask
from pidflow.engine.residuals import TOLERANCE, relative_errors
from pidflow.errors import PidflowWarning, SpecificationError
from pidflow.simulation.layout import Layout, listing

if TYPE_CHECKING:
    from pidflow.simulation.compiled import Compiled

_SCHEMES = (
    'TransformationFactory("dae.finite_difference").apply_to(model, nfe=..., wrt={0}, scheme="BACKWARD"), or '
    'with "dae.collocation" and scheme="LAGRANGE-RADAU"'
)


@contextlib.contextmanager
def warnings_only_if(wanted: bool) -> Iterator[None]:
    """Silence pidflow's warnings where they have been given already."""
    with contextlib.nullcontext() if wanted else warnings.catch_warnings():
        if not wanted:
            warnings.simplefilter("ignore", PidflowWarning)
        yield


def require_discretised(model: Any, blocks: list[Any]) -> None:
    """Refuse a model whose derivatives are not tied to its states."""
    derivatives = list(model.component_objects(DerivativeVar, active=True))
    domains = [domain for derivative in derivatives for domain in derivative.get_continuousset_list()]
    for domain in [*domains, *(block.time for block in blocks)]:
        if not domain.get_discretization_info():
            raise SpecificationError(
                f"{domain.name} is not discretised. Before solving, call {_SCHEMES.format(domain.name)}."
            )
    if derivatives:
        raise SpecificationError(
            f"{derivatives[0].name} was added after the model was discretised, so nothing links its "
            "points. Add every unit and controller first, then discretise."
        )


def require_given_values(compiled: "Compiled", values: Floats) -> None:
    """Refuse a fixed variable or a parameter that is not a finite number."""
    system = compiled.system
    wrong = np.flatnonzero(system.used & system.given & np.isnan(values))
    if len(wrong):
        names = listing(compiled.layout.grouped_names(wrong))
        raise SpecificationError(f"These are fixed, but their value is missing or NaN. Set it:{names}")


def require_constant_rows_hold(compiled: "Compiled", values: Floats) -> None:
    """Refuse fixed values that break a constraint which has no free variable."""
    if compiled.constant_rows.any():
        broken = (
            relative_errors(compiled.system, values, compiled.nominal, compiled.constant_rows) > TOLERANCE
        )
        if broken.any():
            rows = np.flatnonzero(broken)
            raise SpecificationError(
                f"{compiled.system.equations.owners[rows[0]].name} does not hold, and every variable in it "
                f"is fixed. Unfix or correct one of:{listing(_fixed_in(compiled, rows))}"
            )


def input_likeness(compiled: "Compiled") -> Floats:
    """A positive score for each variable: high if it looks like an input, low if like a result."""
    system, layout = compiled.system, compiled.layout
    equations = system.equations
    rows = np.flatnonzero(system.equalities & (np.diff(equations.starts) > 0))
    uses = np.bincount(system.incidence[rows].indices, minlength=equations.n_values)
    # People write the variable that an equation defines first.
    defined = np.zeros(equations.n_values, dtype=bool)
    defined[equations.slots[equations.starts[rows]]] = True
    bounded = np.isfinite(system.bounds(system.values)).all(axis=0)
    score = 1 + 8 * (layout.point < 0) * ~defined + 4 * ~defined + 2 * (uses <= 1) + bounded
    return np.where(_is_differential(compiled), 1, 1 + score + np.isfinite(system.values)).astype(float)


def states(layout: Layout) -> Mask:
    """The variables that have a derivative."""
    return _by_component(layout, lambda component: hasattr(component, "_derivative"))


def _is_differential(compiled: "Compiled") -> Mask:
    """The states and their derivatives."""
    return states(compiled.layout) | _by_component(compiled.layout, lambda c: isinstance(c, DerivativeVar))


def _by_component(layout: Layout, test: Callable[[Any], bool]) -> Mask:
    firsts = (layout.members(family)[0] for family in range(len(layout.templates) - 1))
    return np.array([*(test(layout.leaves[first].parent_component()) for first in firsts), False])[
        layout.family
    ]


def imbalance_error(
    compiled: "Compiled", rows: Ints, free: Ints, found: structure.Imbalance
) -> SpecificationError:
    """Say why the equations and the free variables do not pair up."""
    layout, parts = compiled.layout, []
    if found.missing and not compiled.system.objective.any():
        parts.append(_missing(compiled, rows, free, found))
    if found.surplus:
        candidates = listing(_fixed_in(compiled, rows[found.overdetermined]), most=6)
        remedy = f"Unfix one of these, the likeliest first:{candidates}"
        if not candidates:
            owners = compiled.system.equations.owners
            remedy = (
                f"Deactivate one of:{listing(owners[row].name for row in rows[found.overdetermined][:50])}"
            )
        parts.append(f"The model is over-specified by {_count(found.surplus, 'equation')}. {remedy}")
    if layout.scheme.startswith(("FORWARD", "CENTRAL", "LAGRANGE-LEGENDRE")):
        parts.insert(
            0,
            f"Time is discretised by the {layout.scheme.split()[0]} scheme, which leaves this model without "
            "an equation at an end of the horizon or of each element. Use "
            f"{_SCHEMES.format(layout.sets[0].name)}.",
        )
    return SpecificationError("\n".join(parts))


def _missing(compiled: "Compiled", rows: Ints, free: Ints, found: structure.Imbalance) -> str:
    system, layout = compiled.system, compiled.layout
    loose = free[found.underdetermined]
    opening = f"The model has {_count(found.missing, 'degree')} of freedom and no objective."
    fixed_later = np.unique(layout.family[system.given & (layout.point > 0)])
    gaps = loose[np.isin(layout.family[loose], fixed_later) & (layout.point[loose] > 0)]
    if len(gaps):
        return (
            f"{opening} These are fixed at some times but free at others. That happens when a variable is "
            "fixed before discretising, because the new time points start free. Fix them after discretising:"
            f"{listing(layout.grouped_names(gaps))}"
        )
    initial = loose[(layout.point[loose] == 0) & _is_differential(compiled)[loose]]
    if (
        len(initial)
        and found.missing < max(len(layout.points) - 1, 2)
        and not _unset_scalars(compiled, loose)
    ):
        return (
            f"{opening} An initial condition is missing. Call fix_initial_conditions() on the flowsheet to "
            f"start the plant at rest, or fix one of:{listing(layout.grouped_names(initial))}"
        )
    likeness = input_likeness(compiled)
    ranked = loose[np.argsort(-likeness[loose], kind="stable")]
    first_seen = dict.fromkeys(layout.family[ranked].tolist())
    names = [
        layout.grouped_names(loose[layout.family[loose] == family])[0] for family in list(first_seen)[:50]
    ]
    return f"{opening} Fix the inputs among these, the likeliest first:{listing(names, most=6)}"


def _unset_scalars(compiled: "Compiled", loose: Ints) -> bool:
    return bool((compiled.layout.point[loose] < 0).any())


def _fixed_in(compiled: "Compiled", rows: Ints) -> list[str]:
    """The fixed variables of some rows. Those that are free at most other times come first."""
    system, layout = compiled.system, compiled.layout
    positions, uses = np.unique(system.incidence[rows].indices, return_counts=True)
    is_variable = [p < len(layout.leaves) and layout.leaves[p].is_variable_type() for p in positions.tolist()]
    chosen = system.given[positions] & is_variable
    positions, uses = positions[chosen], uses[chosen]
    partly_free = np.isin(layout.family[positions], layout.family[system.free])
    timed = layout.point[positions] >= 0
    ranked = np.lexsort((-uses, ~timed, ~(partly_free & (layout.point[positions] > 0)), ~partly_free))
    if (
        partly_free[ranked[:1]].any()
        and layout.point[positions[ranked[0]]] == 0
        and layout.point[positions].max() > 0
    ):
        # The trouble goes on after the first time, so an initial condition is not its cause.
        ranked = np.lexsort((-uses, ~timed, partly_free))
    return layout.grouped_names(positions[ranked])


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
