"""A postfix program as a CasADi expression, with the size of its terms and its symmetries."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca

from pidflow.engine.external import Externals
from pidflow.engine.walker import CONSTANT, ONE, ZERO

_OPERATORS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: functools.reduce(operator.add, terms, ca.SX(0)),
    "subtract": operator.sub,
    "product": operator.mul,
    "divide": operator.truediv,
    "negate": operator.neg,
    "power": operator.pow,
    "abs": ca.fabs,
    "if": ca.if_else,
    "max": lambda *terms: functools.reduce(ca.fmax, terms),
    "min": lambda *terms: functools.reduce(ca.fmin, terms),
    "<": ca.lt,
    "<=": ca.le,
    "==": ca.eq,
    "!=": ca.ne,
    "and": lambda *terms: functools.reduce(ca.logic_and, terms),
    "or": lambda *terms: functools.reduce(ca.logic_or, terms),
    "not": ca.logic_not,
}
# These give pure numbers of order one, which may pass through zero.
_ORDER_ONE = frozenset(
    {"log", "log10", "sin", "cos", "tan", "sinh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh"}
)
#: A quantity counts as no smaller than this fraction of its nominal size.
FLOOR = 1e-2


class Node(NamedTuple):
    """One operation. `odd` and `mixed` are bit masks over the slots.

    Negating a slot negates the value if it is in `odd`, may do anything if it is in `mixed`, and
    otherwise changes nothing.
    """

    value: Any
    operation: Any
    children: Sequence["Node"] = ()
    odd: int = 0
    mixed: int = 0


def build(
    tokens: Sequence[Any], leaves: Sequence[Any], constants: Iterable[Any], externals: Externals
) -> Node:
    """Run a program on symbols, and return its root."""
    remaining = iter(constants)
    stack: list[Node] = []
    made: list[Node] = []
    for token in tokens:
        if isinstance(token, int):
            node = Node(leaves[token], token, odd=1 << token)
        elif token in (CONSTANT, ZERO, ONE):
            node = Node(ca.SX(next(remaining) if token == CONSTANT else float(token == ONE)), (token,))
        elif token[0] == "again":
            node = made[token[1]]
        else:
            first = len(stack) - token[1]
            children, stack[first:] = stack[first:], []
            value = _apply(token, [child.value for child in children], externals)
            node = Node(value, token, children, *_parity(token, children))
        stack.append(node)
        made.append(node)
    return stack[0]


def _apply(token: tuple[Any, ...], values: list[Any], externals: Externals) -> Any:
    name = token[0]
    if name == "raise":
        return ca.sqrt(values[0]) if token[2] == 0.5 else values[0] ** token[2]
    if name == "external":
        return externals(token[2], values)
    if name == "range":
        low, high = (ca.lt if strict else ca.le for strict in token[2])
        return ca.logic_and(low(values[0], values[1]), high(values[1], values[2]))
    return (_OPERATORS.get(name) or getattr(ca, name))(*values)


def _parity(token: tuple[Any, ...], children: Sequence[Node]) -> tuple[int, int]:
    name = token[0]
    mixed = functools.reduce(operator.or_, (child.mixed for child in children), 0)
    odd_in_any = functools.reduce(operator.or_, (child.odd for child in children), 0)
    if name in ("product", "divide"):
        return children[0].odd ^ children[1].odd, mixed
    if name in ("abs", "cos", "cosh") or (name == "raise" and token[2] % 2 == 0):
        return 0, mixed
    if name == "negate" or (name == "raise" and token[2] % 2 == 1):
        return odd_in_any, mixed
    if name in ("sum", "subtract"):
        odd_in_all = functools.reduce(operator.and_, (child.odd for child in children), odd_in_any)
        return odd_in_all, mixed | (odd_in_any & ~odd_in_all)
    return 0, mixed | odd_in_any


def term_size(node: Node, sizes: Sequence[Any], *, in_product: bool = False, deep: bool = False) -> Any:
    """The sum of the magnitudes of an expression's terms, with `sizes` standing for its variables.

    One level of brackets is multiplied out, so that `k * (a - b)` has a size when `a == b`.
    Opening deeper ones would make the size of `(a - b)**2` that of `a**2`, and hide real errors.
    """
    if isinstance(node.operation, int):
        return sizes[node.operation]
    name, children = node.operation[0], node.children
    if name in ("sum", "subtract", "max", "min") and not deep:
        return sum((term_size(child, sizes, deep=in_product) for child in children), ca.SX(0))
    if name in ("negate", "abs"):
        return term_size(children[0], sizes, in_product=in_product, deep=deep)
    if name == "product":
        first, second = (term_size(child, sizes, in_product=True, deep=deep) for child in children)
        return first * second
    if name == "divide":
        return term_size(children[0], sizes, in_product=True, deep=deep) / ca.fabs(children[1].value)
    if name == "raise" and node.operation[2] > 0 and isinstance(children[0].operation, int):
        return sizes[children[0].operation] ** node.operation[2]
    if name == "if":
        return ca.if_else(children[0].value, *(term_size(child, sizes, deep=deep) for child in children[1:]))
    return ca.fabs(node.value) + (FLOOR if name in _ORDER_ONE else FLOOR**3 if name == "external" else 0)
