"""What a sampled controller reports, and what it remembers."""

from dataclasses import dataclass


@dataclass(slots=True)
class Sample:
    """One sample of a `SampledPID`.

    bias + proportional + integral + derivative + feedforward = unlimited_output, to rounding.

    Attributes:
        output: The value to send to the actuator.
        unlimited_output: The output before the limits.
        proportional: The proportional term, in output units.
        integral: The integral term that this output used, before any anti-windup correction.
        derivative: The derivative term, in output units.
        feedforward: The feedforward that was given.
        move: The change in the output since the sample before.
        saturated: Whether the limits changed the output.
    """

    output: float
    unlimited_output: float
    proportional: float
    integral: float
    derivative: float
    feedforward: float
    move: float
    saturated: bool


@dataclass(slots=True)
class CascadeSample:
    """One sample of a `SampledCascade`.

    Attributes:
        output: The value to send to the actuator.
        inner_setpoint: The outer controller's latest output.
        inner: The inner controller's sample.
        outer: The outer controller's sample, or None if it was not due.
    """

    output: float
    inner_setpoint: float
    inner: Sample
    outer: Sample | None


@dataclass(slots=True)
class Memory:
    """All that a controller carries from one sample to the next."""

    #: The last output.
    output: float
    #: The integral term in the positional form; the output to move on from in the velocity form.
    accumulator: float
    #: The last error, after the deadband.
    error: float = 0.0
    #: What kp last multiplied: the error, with the setpoint weighted.
    weighted_error: float = 0.0
    #: The last value of the signal that is differenced. None before the first sample.
    differenced: float | None = None
    #: What kd last multiplied.
    filtered_rate: float = 0.0
    feedforward: float = 0.0
    #: The output that the next sample must give: in manual, or for a bumpless start.
    target: float | None = None
    manual: bool = False
