"""Pyomo's `ExternalFunction` as a CasADi callback with first and second derivatives."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.core.base.external import AMPLExternalFunction

from pidflow.engine.arrays import Floats
from pidflow.errors import SpecificationError

# IDAES's property functions take milliseconds for a new state, and a model asks for each many times.
_REMEMBERED_POINTS = 20_000
_RELATIVE_STEP = 6e-6  # The cube root of the machine precision suits central differences.


class ExternalCall(NamedTuple):
    """A function together with its arguments that are not quantities, such as a fluid's name."""

    #: Equal for the same function of the same library: IDAES declares one in every state block.
    identity: Any
    #: One entry for each argument: None where it is a quantity.
    literals: tuple[Any, ...]
    function: "_Uncompared"

    @classmethod
    def of(cls, function: Any, literals: Sequence[Any]) -> "ExternalCall":
        if isinstance(function, AMPLExternalFunction):
            return cls((function._library, function._function), tuple(literals), _Uncompared(function))
        callbacks = (function._fcn, function._grad, function._hess, function._fgh)
        return cls(tuple(map(id, callbacks)), tuple(literals[:-1]), _Uncompared(function, literals[-1]))


class _Uncompared:
    """The Pyomo component behind a call, which plays no part in telling calls apart."""

    def __init__(self, component: Any, *trailing: Any) -> None:
        self.component, self.trailing = component, trailing

    def __eq__(self, other: object) -> bool:
        return True

    def __hash__(self) -> int:
        return 0


class Externals:
    """The callbacks of one set of equations. CasADi does not keep them alive, so this does."""

    def __init__(self) -> None:
        self._callbacks: dict[ExternalCall, _Callback] = {}
        #: The latest exception from a function. The solver sees NaN and tries another point.
        self.last_error: str | None = None
        self._interrupt: BaseException | None = None

    def __call__(self, call: ExternalCall, arguments: Sequence[Any]) -> Any:
        if call not in self._callbacks:
            self._callbacks[call] = _Callback(_Evaluator(call, self), order=0)
        return self._callbacks[call](ca.vertcat(ca.SX(0, 1), *arguments))

    def record(self, name: str, error: BaseException) -> None:
        if isinstance(error, Exception):
            self.last_error = f"{name} raised {type(error).__name__}: {error}"
        else:
            self._interrupt = error

    def raise_if_interrupted(self) -> None:
        """Pass on a Ctrl-C that arrived inside a callback, where CasADi would have swallowed it."""
        interrupt, self._interrupt = self._interrupt, None
        if interrupt is not None:
            raise interrupt


class _Evaluator:
    """Evaluates each distinct point once."""

    def __init__(self, call: ExternalCall, owner: Externals) -> None:
        self.component = call.function.component
        self.owner = owner
        self.template = [*call.literals, *call.function.trailing]
        self.positions = [i for i, literal in enumerate(call.literals) if literal is None]
        self.known: OrderedDict[bytes, list[Floats]] = OrderedDict()
        self.highest_order = self._highest_order()

    def _highest_order(self) -> int:
        component = self.component
        if isinstance(component, AMPLExternalFunction):
            try:
                if component._so is None:
                    component.load_library()
            except (OSError, AttributeError) as error:
                raise SpecificationError(
                    f"The library of the ExternalFunction {component.name} cannot be loaded: {error}. "
                    "For IDAES's own libraries run `idaes get-extensions`; for water and steam, "
                    "pidflow.properties.iapws95 needs none."
                ) from error
            return 2
        return 2 if component._fgh or component._hess else 1 if component._grad else 0

    def derivative(self, point: Floats, order: int) -> Floats:
        """The value, gradient or Hessian, flat. Differences stand in for any that the function lacks."""
        if order > self.highest_order:
            return self._differenced(point, order)
        key = point.tobytes()
        if len(self.known.get(key, ())) <= order:
            # The gradient is nearly always wanted next, and comes with the value at little cost.
            self.known[key] = self._evaluate(point, min(max(order, 1), self.highest_order))
            if len(self.known) > _REMEMBERED_POINTS:
                self.known.popitem(last=False)
        return self.known[key][order]

    def _differenced(self, point: Floats, order: int) -> Floats:
        steps = np.diag(_RELATIVE_STEP * np.maximum(np.abs(point), 1e-2))
        return np.concatenate(
            [
                (self.derivative(point + step, order - 1) - self.derivative(point - step, order - 1))
                / (2 * step.max())
                for step in steps
            ]
        )

    def _evaluate(self, point: Floats, order: int) -> list[Floats]:
        failed = [np.full(len(point) ** k, np.nan) for k in range(order + 1)]
        if not np.isfinite(point).all():
            return failed
        arguments = list(self.template)
        for position, number in zip(self.positions, point.tolist(), strict=True):
            arguments[position] = number
        try:
            value, gradient, hessian = self.component.evaluate_fgh(arguments, fgh=order)
            found = [np.array([value], dtype=float)]
            if order >= 1:
                found.append(np.array([gradient[i] for i in self.positions], dtype=float))
            if order == 2:
                pairs = [(min(i, j), max(i, j)) for i in self.positions for j in self.positions]
                found.append(np.array([hessian[i + j * (j + 1) // 2] for i, j in pairs], dtype=float))
        except BaseException as error:
            self.owner.record(self.component.name, error)
            return failed
        return found


class _Callback(ca.Callback):
    """One derivative of a function of a vector, as a flat vector."""

    def __init__(self, evaluator: _Evaluator, order: int) -> None:
        super().__init__()
        self.evaluator, self.order, self.size = evaluator, order, len(evaluator.positions)
        self.next_order: _Callback | None = None
        self.construct(f"external_{id(evaluator)}_{order}", {})

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity.dense(self.size, 1)

    def get_sparsity_out(self, index: int) -> Any:
        return ca.Sparsity.dense(self.size**self.order, 1)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        if results[0] is not None:
            point = np.frombuffer(arguments[0]).copy() if arguments[0] is not None else np.zeros(self.size)
            np.frombuffer(results[0])[:] = self.evaluator.derivative(point, self.order)
        return 0

    def has_jacobian(self) -> bool:
        return self.order < 2

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
        self.next_order = self.next_order or _Callback(self.evaluator, self.order + 1)
        point, value = ca.MX.sym("point", self.size), ca.MX.sym("value", self.size**self.order)
        jacobian = ca.reshape(self.next_order(point), self.size**self.order, self.size)
        return ca.Function(name, [point, value], [jacobian], inputs, outputs, options)
