"""Time one update of SampledPID beside one of simple-pid's PID, with like options.

Usage: python tests/benchmarks/sampled_update.py

Both have three terms, an unfiltered derivative on the measurement, backward integration, output
limits, an integral held within those limits, and dt given by the caller. They replay the same
measurements, and must give the same outputs. Times are the least CPU time of many alternating
rounds, and include the loop. The exit status is 1 if a like-for-like ratio is above the target.
"""

import random
import sys
import time
import warnings

from simple_pid import PID

from pidflow import Gains, PidflowWarning, SampledPID

KP, KI, KD = 0.2, 0.05, 0.01
LIMITS, SETPOINT, DT = (-1.0, 1.0), 1.0, 0.004
SAMPLES, ROUNDS, TARGET = 2000, 300, 1.5
LIKE = {"antiwindup_type": "none", "integral_limit": LIMITS, "filter_time": 0}


def ours(options):
    return SampledPID(Gains(KP, KI, KD), limits=LIMITS, **options)


def theirs():
    return PID(KP, KI, KD, setpoint=SETPOINT, sample_time=None, output_limits=LIMITS)


def time_ours(pid, measurements):
    start = time.process_time()
    for measurement in measurements:
        _ = pid.update(SETPOINT, measurement, dt=DT).output
    return time.process_time() - start


def time_theirs(pid, measurements):
    start = time.process_time()
    for measurement in measurements:
        _ = pid(measurement, dt=DT)
    return time.process_time() - start


def compare(label, options, level):
    noise = random.Random(0)
    measurements = [noise.gauss(level, 0.01) for _ in range(SAMPLES)]
    if options is LIKE:
        a, b = ours(options), theirs()
        assert all(abs(a.update(SETPOINT, y, DT).output - b(y, DT)) < 1e-12 for y in measurements)
    rounds = [
        (time_ours(ours(options), measurements), time_theirs(theirs(), measurements)) for _ in range(ROUNDS)
    ]
    mine, other = (min(times) / SAMPLES * 1e9 for times in zip(*rounds, strict=True))
    print(f"{label:<36} SampledPID {mine:4.0f} ns   simple-pid {other:4.0f} ns   ratio {mine / other:.2f}")
    return mine / other


def main():
    warnings.filterwarnings("ignore", "The derivative .* has no filter", PidflowWarning)
    worst = max(
        compare("like options, within the limits", LIKE, 1), compare("like options, saturated", LIKE, -9)
    )
    compare("SampledPID's defaults, within", {}, 1)
    compare("SampledPID's defaults, saturated", {}, -9)
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
