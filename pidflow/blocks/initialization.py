"""Starting values for a controller's own variables, for solvers that need them."""

from itertools import pairwise
from typing import Any

from idaes.core.initialization import InitializationStatus
from idaes.core.initialization.initializer_base import InitializerBase
from pyomo.environ import value

from pidflow.blocks.config import has_derivative, has_integral
from pidflow.blocks.start import other_terms


def match_plant(b: Any) -> None:
    """Give the controller's free variables the values that fit the present measurement and output."""
    if has_derivative(b.config):
        source = b.derivative_term.get_state_var()
        for t in b.time:
            _guess(source[t], (b.setpoint[t] if b.config.derivative_on_error else 0) - b.process_var[t])
        for before, t in pairwise(b.time):
            _guess(b.derivative_term[t], (source[t] - source[before]) / (t - before))
    if has_integral(b.config):
        for t in b.time:
            # A logistic bound has no inverse at its limits. There the first guess stands.
            for unlimited in (b.manipulated_var[t], b._bound.invert(b, b.manipulated_var[t])):
                _guess(b.mv_integral_component[t], unlimited - other_terms(b, t))
            _guess(b.mv_integral_component_dot[t], b._integration.rate(b, t))


def _guess(var: Any, expression: Any) -> None:
    """Set a free variable to the value of an expression, if it has one."""
    try:
        number = value(expression, exception=False)
    except (ArithmeticError, ValueError):
        return
    if number is not None and not var.fixed:
        var.set_value(number, skip_validation=True)


class ControllerInitializer(InitializerBase):
    """Runs a controller's `initialize` where IDAES expects an Initializer object."""

    def initialize(
        self,
        model: Any,
        initial_guesses: dict[str, float] | None = None,
        json_file: str | None = None,
        output_level: Any = None,
        exclude_unused_vars: bool = False,
    ) -> Any:
        """Load any guesses, then fit the controller to the plant's present values. Nothing is solved."""
        self.load_initial_guesses(model, initial_guesses=initial_guesses, json_file=json_file)
        for controller in model.values() if model.is_indexed() else [model]:
            match_plant(controller)
        self._update_summary(model, "status", InitializationStatus.Ok)
        return InitializationStatus.Ok
