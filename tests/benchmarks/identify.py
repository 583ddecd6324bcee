"""Time `identify` on files of a million rows, beside pandas reading the same file.

Usage: python tests/benchmarks/identify.py [ROWS]
"""

import sys
import tempfile
from pathlib import Path

from speed import peak_megabytes, timed


def main(rows):
    import numpy as np
    import pandas as pd
    from scipy.signal import lfilter

    import pidflow

    rng, time = np.random.default_rng(0), np.arange(float(rows))
    steps = np.repeat(rng.uniform(20, 80, rows // 2000 + 1), 2000)[:rows].round(1)

    def table(moved):
        # K = 2, a lag of 300 s and a dead time of 40 s, exactly, for an input that is held.
        pole = np.exp(-1 / 300)
        measured = lfilter([0] * 41 + [2 * (1 - pole)], [1, -pole], moved - moved[0])
        return pd.DataFrame({"Time": time, "u": moved, "y": (measured + rng.normal(100, 0.2, rows)).round(4)})

    stamps = (pd.Timestamp("2024-01-25") + pd.to_timedelta(time, "s")).strftime("%d/%m/%Y %H:%M:%S")
    messy = table(steps).assign(Time=stamps)
    messy.loc[::1000, "y"] = np.nan
    european = {"sep": ";", "decimal": ","}
    files = {
        "steps": (table(steps), {}, "first_order"),
        "a move in every row": (table(steps + rng.normal(0, 5, rows).round(2)), {}, "first_order"),
        "second order": (table(steps), {}, "second_order"),
        "dates, decimal commas, bad cells": (messy, european, "first_order"),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "test.csv"
        for label, (frame, form, model) in files.items():
            frame.to_csv(path, index=False, na_rep="Bad", **form)
            reading = timed(lambda f: pd.read_csv(path, na_values="Bad", **f), form)[0]
            seconds, fit = timed(lambda m: pidflow.identify(path, input="u", output="y", model=m), model)
            found = f"K {fit.gain:.4f}, lag {fit.time_constant:.2f}, dead time {fit.dead_time:.2f}"
            print(f"{label:<34}{seconds:5.1f} s (target 30), {seconds / reading:3.0f} x read_csv; {found}")
    print(f"peak memory {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10**6)
