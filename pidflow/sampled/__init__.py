"""Controllers that run one sample at a time, in plain Python."""

from pidflow.sampled.cascade import SampledCascade
from pidflow.sampled.controller import SampledPID

__all__ = ["SampledCascade", "SampledPID"]
