"""The last resort for the first time point: each IDAES unit's own initialisation."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from pyomo.environ import Block
from pyomo.network import Arc

from pidflow.engine.plugin import use_bundled_ipopt
from pidflow.simulation.compiled import control_blocks
from pidflow.simulation.snapshot import Snapshot


def initialise_units(model: Any) -> bool:
    """Give the free variables the values that the units find, in flow order. False if there is no unit.

    A unit that fails is passed over: this only makes guesses.
    """
    controllers = set(map(id, control_blocks(model)))
    units = [unit for unit in _units(model) if id(unit) not in controllers]
    if not units:
        return False
    from idaes.core.util.initialization import propagate_state

    arcs = list(model.component_data_objects(Arc))
    with use_bundled_ipopt(), _quiet():
        for unit in _in_flow_order(units, arcs):
            snapshot = Snapshot(model)
            for method in (unit.initialize, lambda unit=unit: unit.default_initializer().initialize(unit)):
                try:
                    method()
                except Exception:
                    snapshot.restore()
                else:
                    snapshot.restore(free_values=False)
                    break
            for arc in arcs:
                if arc.directed and arc.source.parent_block() is unit:
                    with contextlib.suppress(Exception):
                        propagate_state(arc)
    return True


def _units(block: Any) -> Iterator[Any]:
    for child in block.component_data_objects(Block, active=True, descend_into=False):
        if any(cls.__name__ == "UnitModelBlockData" for cls in type(child).__mro__):
            yield child
        else:
            yield from _units(child)


def _in_flow_order(units: list[Any], arcs: list[Any]) -> Iterator[Any]:
    """Each unit after those that feed it. A recycle is entered at the unit declared first."""
    links = [
        (id(arc.source.parent_block()), id(arc.destination.parent_block())) for arc in arcs if arc.directed
    ]
    waiting = {id(unit): unit for unit in units}
    while waiting:
        blocked = {destination for source, destination in links if source in waiting}
        yield waiting.pop(next((key for key in waiting if key not in blocked), next(iter(waiting))))


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    earlier = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(earlier)
