"""Mistakes in a controller's specification that involve more than one of its parts."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from pidflow.blocks.base import Reader
from pidflow.blocks.messages import name_over_time, warn
from pidflow.errors import SpecificationError
from pidflow.options import ControllerAntiwindupType, ControllerMVBoundType

GAINS = ("gain_p", "gain_i", "gain_d")


def check_output_is_free(b: Any) -> None:
    """Refuse an output that is fixed, after the first time point, where the law sets it."""
    output = b.manipulated_var
    clashes = [output[t].fixed and t in b.mv_eqn and b.mv_eqn[t].active for t in b.time]
    if any(clashes[1:]):
        raise SpecificationError(
            f"{name_over_time(output, b.time, clashes)} is fixed, but {b.name} sets it. Call "
            f"{b.name}.close_loop() after discretising to free it, or {b.name}.open_loop() to run without "
            "the controller."
        )


def check_antiwindup_suits_bound(b: Any) -> None:
    """Warn of anti-windup that would act inside the limits."""
    method = b.config.antiwindup_type
    if b.config.mv_bound_type is ControllerMVBoundType.LOGISTIC and method != ControllerAntiwindupType.NONE:
        warn(
            b,
            f"with a logistic bound, anti-windup ({method.name}) acts before the output reaches a limit, so "
            "the loop can settle away from its setpoint. Use SMOOTH_BOUND, or no anti-windup.",
        )


def check_settings_are_finite(b: Any, read: Reader) -> None:
    """Refuse a gain, setpoint or bias that is NaN or infinite."""
    for setting in b._present((*GAINS, "setpoint", "mv_ref")):
        values = read(setting)
        if not math.isfinite(values.dot(values)):  # The cheapest test of a whole array, for repeated runs.
            b._refuse(setting, values, ~np.isfinite(values), "must be a finite number")


def check_gain_signs(b: Any, read: Reader) -> None:
    """Warn of fixed gains that pull opposite ways."""
    gains = [(gain, read(gain, fixed_only=True)) for gain in b._present(GAINS)]
    points = len(b.gain_p)
    for (one, first), (other, second) in combinations(gains, 2):
        if not first.size or not second.size:
            continue
        if not first.size == second.size == points:
            # The entries cannot be paired by time, so pair the extremes.
            first, second = np.array([first.min(), first.max()]), np.array([second.max(), second.min()])
        products = first * second
        worst = products.argmin()
        if products[worst] < 0:
            warn(
                b,
                f"the gains have mixed signs: {one.local_name} is {first[worst]:g} and {other.local_name} is "
                f"{second[worst]:g}. They normally all take the sign of the process gain.",
            )
            return
