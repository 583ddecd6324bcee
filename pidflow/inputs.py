"""Steps, ramps, profiles and noise for the inputs of a discretised model.

Each function takes something indexed by time alone: a Var, a Reference, a member of a port, a
slice such as `inlet.mole_frac_comp[:, "A"]`, or a mutable Param. It fixes the whole trajectory,
and changes nothing if it raises. Calls compose, each starting from what the last one left. A time
point that is not fixed, such as one that discretisation added, holds the fixed value before it.

Values and times are plain numbers in the model's units, or quantities with Pyomo units.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.units_container import UnitsError
from pyomo.dae import ContinuousSet

from pidflow.errors import SpecificationError

__all__ = ["noise", "profile", "ramp", "step"]

_Array = NDArray[np.float64]

# Pyomo rounds the time points that it adds to six decimals.
_GRID_ROUNDING = 1e-6


def step(var: Any, *, at: Any, to: Any) -> None:
    """Make `var` equal `to` at every time point from `at` on.

    Example:
        step(m.fs.valve_1.inlet.pressure, at=6, to=550 * units.kPa)
    """
    target = _Input(var)
    at = target.time_in_horizon(at, "at")
    values = target.values()
    values[target.since(at)] = target.number(to, "to")
    target.fix(values)


def ramp(var: Any, *, start: Any, end: Any, to: Any) -> None:
    """Move `var` in a straight line from its value at `start` to `to` at `end`, and hold it there.

    `end` may lie beyond the horizon.
    """
    target = _Input(var)
    start, end = target.time_in_horizon(start, "start"), target.time(end, "end")
    if end <= start:
        raise target.error(f"the ramp's end ({end:g}) must be after its start ({start:g}). A jump is step().")
    values, since = target.values(), target.since(start)
    line = [values[since][0], target.number(to, "to")]
    values[since] = np.interp(target.times[since], [start, end], line)
    values[target.since(end)] = line[1]
    target.fix(values)


def profile(
    var: Any,
    points: Iterable[tuple[Any, Any]] | Mapping[Any, Any] | Callable[[float], Any],
    *,
    interpolation: Literal["linear", "hold"] = "linear",
) -> None:
    """Make `var` follow a table or a function of time.

    Args:
        var: What to set.
        points: (time, value) pairs, a mapping or pandas Series from time to value, or a function
            of time. `var` keeps its own values before the first point and holds the last value
            after the last. A time given twice is a jump.
        interpolation: "linear" joins the points; "hold" keeps each value until the next point.
    """
    target = _Input(var)
    if interpolation not in ("linear", "hold"):
        raise target.error(f"interpolation must be 'linear' or 'hold', not {interpolation!r}.")
    if callable(points):
        target.fix(np.array([target.number(points(t), f"the value at {t:g}") for t in target.times.tolist()]))
        return

    times, levels = _table(target, points)
    before = np.searchsorted(times, target.times + target.tolerance, side="right") - 1
    new = levels[before]
    if interpolation == "linear":
        between = (before >= 0) & (before < len(times) - 1)
        left = before[between]
        fraction = (target.times[between] - times[left]) / (times[left + 1] - times[left])
        new[between] += fraction.clip(0, 1) * (levels[left + 1] - levels[left])
    target.fix(np.where(before >= 0, new, target.values()))


def noise(var: Any, *, std: Any, seed: int, interval: Any = None) -> None:
    """Add Gaussian noise to `var`, except at the first time point, where the model starts.

    Args:
        var: What to add it to.
        std: The standard deviation.
        seed: The same seed gives the same noise, so give each input its own.
        interval: How long each sample lasts, which makes the noise the same on any finer grid.
            By default every time point has its own sample.
    """
    target = _Input(var)
    std = target.number(std, "std")
    if std < 0:
        raise target.error(f"std must not be negative, but is {std:g}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise target.error(f"seed must be a whole number, 0 or more, not {seed!r}.")
    sample = np.arange(len(target.times) - 1)
    if interval is not None:
        sample = _sample_numbers(target, target.time(interval, "interval"))
    values = target.values()
    values[1:] += std * np.random.default_rng(seed).standard_normal(sample.max(initial=0) + 1)[sample]
    target.fix(values)


def _sample_numbers(target: "_Input", interval: float) -> NDArray[np.int_]:
    """Which sample each time point after the first takes. A sample includes its interval's end."""
    elapsed = target.times[1:] - target.times[0]
    shortest = elapsed.max(initial=0) / 1e7
    if interval <= shortest:
        raise target.error(f"interval must be more than {shortest:g}, but is {interval:g}.")
    return ((elapsed - target.tolerance) // interval).astype(int)


def _table(target: "_Input", points: Any) -> tuple[_Array, _Array]:
    """The times, in order, and the values of a profile."""
    try:
        pairs = [(time, level) for time, level in (points.items() if hasattr(points, "items") else points)]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise target.error(
            "a profile is one or more (time, value) pairs, a mapping, a Series or a function of time, "
            f"not {points!r:.60}."
        )
    times = np.array([target.time(time, "a profile's time") for time, _ in pairs])
    levels = np.array([target.number(level, f"the value at {time}") for time, level in pairs])
    if isinstance(points, Mapping):
        order = np.argsort(times)
        times, levels = times[order], levels[order]
    for i in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise target.error(f"the profile goes back in time, from {times[i]:g} to {times[i + 1]:g}. Sort it.")
    if times[0] > target.times[-1] + target.tolerance or times[-1] < target.times[0] - target.tolerance:
        raise target.error(f"the profile, {times[0]:g} to {times[-1]:g}, is outside {target.horizon}.")
    return times, levels


class _Input:
    """A Var or mutable Param as values on a time grid."""

    def __init__(self, var: Any) -> None:
        self.name = str(var) if isinstance(var, IndexedComponent_slice) else getattr(var, "name", "")
        component = self._component(var)
        self.is_var = component.ctype is pyo.Var
        points = sorted(component.index_set())
        self.data = [component[t] for t in points]
        if component.is_reference() and not isinstance(var, IndexedComponent_slice):
            # A port member's own name is a private one that the user has never seen.
            self.name = self.data[0].name.replace(f"[{points[0]}]", "[:]", 1)
        self.units = self.data[0].parent_component().get_units()
        self.time_units = self._time_units(component, points)
        self.times: _Array = np.array(points, dtype=float)
        self.tolerance = min(_GRID_ROUNDING, np.diff(self.times).min(initial=math.inf) / 100)
        self.horizon = f"the horizon, {points[0]:g} to {points[-1]:g}"

    def error(self, problem: str) -> SpecificationError:
        return SpecificationError(f"{self.name}: {problem}")

    def _component(self, var: Any) -> Any:
        """`var` as a component indexed by time alone."""
        if isinstance(var, IndexedComponent_slice):
            try:
                var = pyo.Reference(var)
            except (AttributeError, KeyError, IndexError, TypeError) as error:
                raise self.error(f"this slice selects no Var or mutable Param ({error}).") from None
        kind = getattr(var, "ctype", None)
        if kind not in (pyo.Var, pyo.Param):
            found = f"{self.name} ({kind.__name__})" if kind else f"{var!r:.60}"
            raise SpecificationError(f"An input must be a Var or mutable Param indexed by time, not {found}.")
        if not var.is_indexed():
            raise self.error("this is one value. Pass the whole time-indexed component, or a slice [:].")
        points = list(var.index_set())
        if not points or not all(isinstance(t, Real) for t in points):
            raise self.error("an input is indexed by time alone. Choose any other index, as in var[:, 'A'].")
        if kind is pyo.Param and not var.mutable and not var.is_reference():
            raise self.error("this Param cannot change. Declare it with mutable=True.")
        return var

    def _time_units(self, component: Any, points: list[float]) -> Any:
        """The units of time, if known. Raises if time is yet to be discretised."""
        time = component.index_set()
        if not isinstance(time, ContinuousSet):
            # The Reference of a slice does not always know which set it ranges over.
            sets = self.data[0].model().component_objects(ContinuousSet)
            time = next((candidate for candidate in sets if list(candidate) == points), time)
        if isinstance(time, ContinuousSet) and not time.get_discretization_info():
            raise self.error(
                f"{time.name} is not discretised, so its time points do not exist yet. "
                "Discretise the model first, then set its inputs."
            )
        return getattr(time.parent_block(), "time_units", None)

    def number(self, given: Any, role: str) -> float:
        """A finite number in the input's units."""
        return self._convert(given, self.units, role)

    def time(self, given: Any, role: str) -> float:
        """A finite number in the units of time."""
        return self._convert(given, self.time_units, role)

    def time_in_horizon(self, given: Any, role: str) -> float:
        time = self.time(given, role)
        if not self.times[0] - self.tolerance <= time <= self.times[-1] + self.tolerance:
            raise self.error(f"{role}={time:g} is outside {self.horizon}.")
        return time

    def _convert(self, given: Any, units: Any, role: str) -> float:
        number = given
        if hasattr(given, "is_expression_type"):
            try:
                if str(pyo.units.get_units(given)) not in ("dimensionless", "None"):
                    number = pyo.units.convert(given, pyo.units.dimensionless if units is None else units)
                number = pyo.value(number, exception=False)
            except (UnitsError, TypeError, AttributeError):
                wanted = "a plain number, as the model gives no units" if units is None else f"in {units}"
                raise self.error(f"{role} is {given}, but must be {wanted}.") from None
        if not isinstance(number, Real) or not math.isfinite(number):
            raise self.error(f"{role} must be a finite number, not {given!s:.60} ({type(given).__name__}).")
        return float(number)

    def since(self, time: float) -> NDArray[np.bool_]:
        """Which time points are at or after `time`."""
        return self.times >= time - self.tolerance

    def values(self) -> _Array:
        """The specified values, each held until the next; NaN before the first.

        The value of a Var that is not fixed is only a guess, and does not count.
        """
        values, held = [], math.nan
        for data in self.data:
            value = pyo.value(data, exception=False) if not self.is_var or data.fixed else None
            held = held if value is None else value
            values.append(held)
        return np.array(values, dtype=float)

    def fix(self, values: _Array) -> None:
        """Set every time point, or none."""
        rows = list(zip(self.times.tolist(), self.data, values.tolist(), strict=True))
        for time, data, value in rows:
            self._check(time, data, value)
        if self.is_var:
            for _, data, value in rows:
                data.fix(value, skip_validation=True)
            return
        earlier = [data(exception=False) for data in self.data]
        for time, data, value in rows:
            try:
                data.set_value(value)
            except ValueError:
                for changed, old in zip(self.data, earlier, strict=True):
                    changed.clear() if old is None else changed.set_value(old)
                raise self.error(f"the Param's domain or rule refuses {value:g}, at time {time:g}.") from None

    def _check(self, time: float, data: Any, value: float) -> None:
        if not math.isfinite(value):
            remedy = "Fix it at its starting value first" if self.is_var else "Set its starting value first"
            raise self.error(f"it has no {'fixed ' * self.is_var}value at time {time:g}. {remedy}.")
        lower, upper = data.bounds if self.is_var else (None, None)
        if (lower is not None and value < lower) or (upper is not None and value > upper):
            raise self.error(
                f"{value:g}, at time {time:g}, is outside its bounds ({lower}, {upper}). "
                "Check the value and its units, or widen the bounds."
            )
