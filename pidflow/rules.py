"""Tuning rules: each turns a process into `Gains`. `compare` shows them all on one process."""

from pidflow.tuning.comparison import compare
from pidflow.tuning.reduction import half_rule, reaction_curve
from pidflow.tuning.rules import (
    amigo,
    cohen_coon,
    lambda_tuning,
    simc,
    tyreus_luyben,
    ziegler_nichols,
    ziegler_nichols_curve,
)

__all__ = [
    "amigo",
    "cohen_coon",
    "compare",
    "half_rule",
    "lambda_tuning",
    "reaction_curve",
    "simc",
    "tyreus_luyben",
    "ziegler_nichols",
    "ziegler_nichols_curve",
]
