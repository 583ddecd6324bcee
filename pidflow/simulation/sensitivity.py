"""How a whole solution, and any expression of it, moves with the model's given values."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from pidflow.engine.arrays import Floats
from pidflow.engine.equations import Equations, Row
from pidflow.engine.linear import Factors
from pidflow.errors import SpecificationError
from pidflow.simulation.compiled import Compiled

# An infinite slope, as of a square root at zero, counts as this steep.
_STEEPEST = 1e30


def sensitivities(compiled: Compiled, solution: Floats, moves: Floats) -> Floats:
    """Complete each column of `moves`, a change of given values, with the change that it causes.

    It differentiates the equations of every time point together, so one factorisation serves all columns.
    """
    system = compiled.system
    rows, free = system.equalities & ~compiled.constant_rows, np.flatnonzero(system.free)
    jacobian = system.equations.jacobian(solution, rows)[np.flatnonzero(rows)]
    jacobian.data = np.nan_to_num(jacobian.data, nan=0, posinf=_STEEPEST, neginf=-_STEEPEST)
    sizes = compiled.sizes(solution)[free]
    square = jacobian[:, free] @ sp.diags_array(sizes)
    row_sizes = abs(square).sum(axis=1)
    row_sizes[row_sizes == 0] = 1
    square = square.tocoo()
    factors = Factors(len(free), square.row, square.col, square.data / row_sizes[square.row])
    completed = moves.copy()
    for column, imbalance in enumerate((jacobian @ moves).T):
        completed[free, column] = -sizes * factors.solve(imbalance / row_sizes)
    return completed


class Expressions:
    """Pyomo expressions, as functions of a compiled model's vector of values."""

    def __init__(self, compiled: Compiled, rows: Iterable[Row]) -> None:
        system = compiled.system
        self._equations = Equations(rows)
        self._own = self._equations.read()
        sources = system.positions(self._equations.leaves)
        for leaf, source in zip(self._equations.leaves, sources.tolist(), strict=True):
            if source < 0 or not (
                system.used[source] or np.isfinite(system.values[source]) & leaf.is_fixed()
            ):
                raise SpecificationError(
                    f"{leaf.name} is neither fixed nor computed by the model's equations, so an objective or "
                    "a constraint cannot use it. Use the model's own variables."
                )
        self._sources = sources

    def _gather(self, solution: Floats) -> Floats:
        values = self._own.copy()
        values[: len(self._sources)] = solution[self._sources]
        return values

    def __call__(self, solution: Floats) -> Floats:
        return self._equations.residuals(self._gather(solution))

    def sizes(self, solution: Floats) -> Floats:
        """The size of each expression's terms."""
        return self._equations.measure(self._gather(solution), np.zeros(len(self._own)))[1]

    def slopes(self, solution: Floats, moves: Floats) -> Floats:
        """The change in each expression for each column of `moves`."""
        jacobian = self._equations.jacobian(self._gather(solution))
        jacobian.data = np.nan_to_num(jacobian.data, nan=0, posinf=_STEEPEST, neginf=-_STEEPEST)
        return jacobian[:, : len(self._sources)] @ moves[self._sources]
