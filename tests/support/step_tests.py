"""Step tests whose answers are known in closed form."""

import numpy as np
import pandas as pd


def lag_step(time, gain=2, lag=10, dead_time=2.3):
    """The response to a unit step at time 0."""
    return gain * -np.expm1(-np.maximum(time - dead_time, 0) / lag)


def heater(rows=90):
    """The heater goes from 10 to 50 at 5 s. K is 2, the lag 10 s and the dead time 2.3 s."""
    time = np.arange(float(rows))
    return pd.DataFrame(
        {"Time": time, "Q1": np.where(time >= 5, 50.0, 10), "T1": (960.5 + 40 * lag_step(time - 5)).round(6)}
    )
