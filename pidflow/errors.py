"""The errors and the warning that pidflow raises."""

from collections.abc import Sequence
from typing import Any


class PidflowError(Exception):
    """Base of every error that pidflow raises."""


class SpecificationError(PidflowError, ValueError):
    """The model or an argument is ill-posed."""


class DataError(PidflowError, ValueError):
    """A file cannot be read or written as asked."""


class SolveError(PidflowError):
    """No solution was found.

    Attributes:
        time: The time at which the solve failed, if it failed at one time.
        unit: The name of the block that holds the worst equation.
        equations: The names of the equations that are furthest from holding, worst first.
        at_bounds: The names of the variables that sit at or beyond a bound.
        partial: A `Result` with the trajectory before `time`, if any of it was solved.
    """

    def __init__(
        self,
        message: str,
        *,
        time: float | None = None,
        unit: str | None = None,
        equations: Sequence[str] = (),
        at_bounds: Sequence[str] = (),
        partial: Any = None,
    ) -> None:
        super().__init__(message)
        self.time = time
        self.unit = unit
        self.equations = tuple(equations)
        self.at_bounds = tuple(at_bounds)
        self.partial = partial

    def __reduce__(self) -> tuple[Any, ...]:
        # The partial result refers to a Pyomo model, which cannot cross to another process.
        return type(self), self.args, {**self.__dict__, "partial": None}


class PidflowWarning(UserWarning):
    """The model can be solved, but probably does not say what was meant."""
