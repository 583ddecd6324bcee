"""Expressions of a compiled model, linearised."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pidflow.engine.arrays import Floats
from pidflow.engine.equations import Equations, Row
from pidflow.simulation.compiled import Compiled

#: A linear equation. A key is a variable, and how often it is differentiated by time.
Terms = dict[tuple[Any, int], float]


class Readings:
    """Pyomo expressions on the values of a compiled model, with their exact derivatives."""

    def __init__(self, compiled: Compiled, expressions: Iterable[Any]) -> None:
        self._equations = Equations(Row(expression, 0, expression) for expression in expressions)
        self._own = self._equations.read()
        sources = compiled.system.positions(self._equations.leaves)
        self._known, self._sources = np.flatnonzero(sources >= 0), sources[sources >= 0]
        #: For each expression, the positions that it reads.
        self.needs = [[p for p, _ in terms] for terms in self._by_position(self._equations.incidence())]

    def _vector(self, values: Floats) -> Floats:
        own = self._own.copy()
        own[self._known] = values[self._sources]
        return own

    def _by_position(self, matrix: Any) -> list[Terms]:
        rows = terms_of(matrix[:, self._known])
        return [{(int(self._sources[column]), 0): slope for (column, _), slope in r.items()} for r in rows]

    def values(self, values: Floats) -> Floats:
        return self._equations.residuals(self._vector(values))

    def linearised(self, values: Floats) -> list[Terms]:
        return self._by_position(self._equations.jacobian(self._vector(values)))


def terms_of(matrix: Any) -> list[Terms]:
    """The rows of a sparse Jacobian."""
    columns, slopes, starts = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    return [
        {(columns[k], 0): slopes[k] for k in range(starts[row], starts[row + 1])}
        for row in range(matrix.shape[0])
    ]
