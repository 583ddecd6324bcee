"""Signal blocks on their own, fed by a known input."""

from support.loops import discretise, signals

import pidflow

UNEVEN = [0, 0.3, 1, 1.1, 2.5, 4, 4.25, 7, 10]


def fed(kind, source, *, times=(0, 10), nfe=10, radau=False, **options):
    """Return a model whose `fs.block` has its own signals, with the input fixed by a function of time."""
    m = signals(times=list(times))
    m.fs.block = kind(**options)
    discretise(m, nfe, radau=radau)
    pidflow.inputs.profile(m.fs.block.input, source)
    return m


def response(m, name="output"):
    """Return the times, and a signal of `fs.block` at them."""
    result = pidflow.solve(m, solver="bundled")
    return result.time, result[f"fs.block.{name}"].to_numpy()
