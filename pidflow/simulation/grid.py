"""`grid_error`: how much of a result is owed to the time grid."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pidflow.errors import PidflowWarning, SpecificationError
from pidflow.results.result import Result
from pidflow.simulation.solve import solve
from pidflow.simulation.specification import warnings_only_if

_METRICS = ("iae", "ise", "itae", "mv_travel")


def grid_error(
    build: Callable[..., Any],
    *,
    nfe: int | None = None,
    refine: int = 2,
    variables: Iterable[Any] = (),
    tolerance: float | None = 0.02,
    **arguments: Any,
) -> pd.DataFrame:
    """Estimate the discretisation error of a flowsheet, by solving it on two finer grids as well.

    The three answers give the order at which they converge, and that gives their limit
    (Richardson extrapolation).

    Args:
        build: A function `build(*, nfe=...)` that returns a discretised model.
        nfe: The number of elements to judge. By default, that of `build`.
        refine: How many times finer each grid is than the one before.
        variables: Names of quantities to judge besides each loop's measurement and output.
        tolerance: Warn if an integral metric or a trajectory is off by more than this fraction.
        arguments: Other arguments of `build`.

    Returns:
        A row for each metric and trajectory, with its `value`, the estimated `converged` value,
        the `error` and the `relative_error`. A trajectory is given at the time of its largest
        error, which is relative to its range.
    """
    nfe = default_nfe(build) if nfe is None else nfe
    for name, number, least in (("nfe", nfe, 1), ("refine", refine, 2)):
        if not isinstance(number, int | np.integer) or number < least:
            raise SpecificationError(f"{name} must be a whole number, {least} or more, not {number!r}.")
    results = [solve(build(nfe=nfe, **arguments))]
    with warnings_only_if(False):
        results += [solve(build(nfe=nfe * refine**k, **arguments)) for k in (1, 2)]
    if len(results[1].time) <= len(results[0].time):
        raise SpecificationError(
            "A larger nfe gave no finer grid. Pass it on to the discretisation in build()."
        )

    table = _compare(results, [variables] if isinstance(variables, str) else list(variables), refine)
    judged = table["relative_error"].abs().drop(table.index[table.index.str.endswith(".output")])
    if tolerance is not None and judged.max() > tolerance:
        warnings.warn(
            f"With nfe={nfe}, {judged.idxmax()} is off by about {judged.max():.1%} because of the grid. "
            "Use more elements, or collocation.",
            PidflowWarning,
            stacklevel=2,
        )
    return table


def default_nfe(build: Callable[..., Any]) -> Any:
    """The number of elements that a builder uses unless it is told."""
    parameter = inspect.signature(build).parameters.get("nfe") if callable(build) else None
    if parameter is None or parameter.default is parameter.empty:
        raise SpecificationError(
            "Expected a function build(*, nfe=30) with a default for nfe, which returns a discretised model. "
            "A model itself will not do, because Pyomo cannot discretise it twice."
        )
    return parameter.default


def _compare(results: list[Result], variables: list[Any], refine: int) -> pd.DataFrame:
    metrics, rows = [result.metrics() for result in results], {}
    for loop in metrics[0].index:
        for metric in _METRICS:
            values = np.array([[table.at[loop, metric]] for table in metrics])
            rows[f"{loop}.{metric}"] = _row(values, refine, over_range=False)
    names = [f"{loop}.{role}" for loop in metrics[0].index for role in ("measurement", "output")]
    for key in [*names, *variables]:
        values = np.array([np.interp(results[0].time, result.time, result[key]) for result in results])
        rows[results[0][key].name] = _row(values[:, np.isfinite(values).all(axis=0)], refine, over_range=True)
    if not rows:
        raise SpecificationError("The model has no closed loop. Name what to judge with variables=[...].")
    columns = ["value", "converged", "error", "relative_error"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")


def _row(values: Any, refine: int, *, over_range: bool) -> tuple[float, ...]:
    """From the values on each grid, coarsest first: the row of the one that is furthest off."""
    coarse, finer, finest = values
    first, second = np.abs(finer - coarse).max(), np.abs(finest - finer).max()
    # Every scheme is at least of first order, whatever a jump in an input makes it look like.
    shrinkage = max(first / second, refine) if second else refine
    converged = finest + (finest - finer) / (shrinkage - 1)
    worst = np.abs(coarse - converged).argmax()
    error = coarse[worst] - converged[worst]
    size = max(np.ptp(converged) if over_range else abs(converged[worst]), 1e-6 * np.abs(converged).max())
    return coarse[worst], converged[worst], error, error / size if size > 1e-9 else 0.0
