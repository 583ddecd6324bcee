"""The arithmetic of one sample."""

from pidflow.errors import SpecificationError
from pidflow.gains import finite, positive
from pidflow.options import ControllerAntiwindupType
from pidflow.sampled.advice import advise, advise_on_interval
from pidflow.sampled.records import Memory, Sample
from pidflow.sampled.settings import Settings

# Looking these up at each sample would cost as much as the arithmetic.
_NONE = ControllerAntiwindupType.NONE
_FREEZE = ControllerAntiwindupType.CONDITIONAL_INTEGRATION
_CLAMPING = ControllerAntiwindupType.DIRECTIONAL_CLAMPING
_RESET = ControllerAntiwindupType.INTEGRATOR_RESET
_blank = object.__new__


class Law:
    """Settings and memory, and the step from one sample to the next. `SampledPID` adds the operations."""

    __slots__ = ("__weakref__", "_blocked", "_memory", "_quiet_dt", "_settings", "_warned")

    def __init__(self, settings: Settings) -> None:
        self._warned: set[str] = set()
        #: Increments of the integral that have this sign are dropped. A cascade sets it.
        self._blocked = 0.0
        self._adopt(settings)
        self._forget()

    def update(
        self,
        setpoint: float,
        measurement: float,
        dt: float,
        *,
        rate: float | None = None,
        feedforward: float = 0.0,
        tracking: float | None = None,
    ) -> Sample:
        """Take one sample, and return the output with its terms.

        Args:
            setpoint: The wanted value of the measurement.
            measurement: The measured value.
            dt: The time since the last sample. At the first, the usual interval.
            rate: The error's rate of change, with `supplied_rate=True` only. At a constant setpoint it
                is minus the measurement's.
            feedforward: A term added to the output before the limits.
            tracking: The output that is really in force, such as a selector's. The integral is drawn
                towards it, in place of anti-windup.

        Raises:
            SpecificationError: An input is not a finite number, or `dt` is not above 0. Nothing changes.
        """
        # The usual sample runs straight through, with no calls: each would add a tenth to its time.
        settings, memory = self._settings, self._memory
        if not type(setpoint) is type(measurement) is type(dt) is type(feedforward) is float:
            setpoint, measurement, dt, feedforward = _floats(setpoint, measurement, dt, feedforward)
        if not 0.0 < dt <= self._quiet_dt:
            self._quiet_dt = advise_on_interval(settings, self._warned, positive("dt", dt))
        gains = settings.gains

        error = setpoint - measurement
        if width := settings.deadband:
            error -= width if error > width else -width if error < -width else error
        weighted_error = error + (settings.setpoint_weight - 1.0) * setpoint
        proportional = gains.kp * weighted_error

        differenced = settings.derivative_weight * setpoint - measurement
        if rate is not None or settings.supplied_rate:
            rate = _supplied(settings, rate)
        else:
            rate = 0.0 if memory.differenced is None else (differenced - memory.differenced) / dt
        alpha = settings.filter_alpha + settings.filter_time / (settings.filter_time + dt)
        filtered_rate = alpha * memory.filtered_rate + (1.0 - alpha) * rate
        derivative = gains.kd * filtered_rate

        increment = dt * (settings.ki_now * error + settings.ki_last * memory.error)
        if increment * self._blocked > 0.0:
            increment = 0.0

        # `before` is the accumulator if this sample's increment is dropped, and `after` if it is kept.
        others = settings.bias + proportional + derivative + feedforward
        before = memory.accumulator
        if memory.target is not None:
            integral, unlimited = _aim(settings, memory.target, others, memory.manual)
            before = integral
            after = integral + increment if settings.deferred else integral
        elif settings.velocity:
            unlimited = after = before + (
                gains.kp * (weighted_error - memory.weighted_error)
                + increment
                + gains.kd * (filtered_rate - memory.filtered_rate)
                + (feedforward - memory.feedforward)
            )
            integral = unlimited - others
        else:
            after = before + increment
            if settings.deferred:
                integral = before
            elif after > settings.integral_upper:
                integral = after = settings.integral_upper
            elif after < settings.integral_lower:
                integral = after = settings.integral_lower
            else:
                integral = after
            unlimited = others + integral

        if unlimited > settings.upper:
            output, saturated = settings.upper, True
        elif unlimited < settings.lower:
            output, saturated = settings.lower, True
        else:
            output, saturated = unlimited, False

        if tracking is not None:
            pull = _share(settings, dt) * (finite("tracking", tracking) - unlimited)
            after = unlimited + pull if settings.velocity else settings.limit_integral(after + pull)
        elif settings.velocity:
            after = output
        elif saturated:
            after = _unwound(settings, before, after, increment, output - unlimited, dt)
        elif settings.deferred:
            after = settings.limit_integral(after)

        # Whatever is not finite among the inputs, or has overflowed, makes this product NaN.
        if (others + unlimited + after + differenced) * 0.0 != 0.0:
            raise _not_finite(setpoint, measurement, dt, feedforward)

        sample = _blank(Sample)
        sample.output = output
        sample.unlimited_output = unlimited
        sample.proportional = proportional
        sample.integral = integral
        sample.derivative = derivative
        sample.feedforward = feedforward
        sample.move = output - memory.output
        sample.saturated = saturated

        memory.output = output
        memory.accumulator = after
        memory.error = error
        memory.weighted_error = weighted_error
        memory.differenced = differenced
        memory.filtered_rate = filtered_rate
        memory.feedforward = feedforward
        if not memory.manual:
            memory.target = None
        return sample

    def _adopt(self, settings: Settings) -> None:
        advise(settings, self._warned)
        self._settings = settings
        #: The longest interval that is known to need no warning.
        self._quiet_dt = 0.0

    def _forget(self) -> None:
        bias = self._settings.bias
        self._memory = Memory(output=bias, accumulator=bias if self._settings.velocity else 0.0)


def _floats(*signals: float) -> tuple[float, float, float, float]:
    """Return the four signals as Python's floats, so that a float32 cannot lower the state's precision."""
    setpoint, measurement, dt, feedforward = signals
    return (
        float(setpoint) if isinstance(setpoint, float) else finite("setpoint", setpoint),
        float(measurement) if isinstance(measurement, float) else finite("measurement", measurement),
        float(dt) if isinstance(dt, float) else finite("dt", dt),
        float(feedforward) if isinstance(feedforward, float) else finite("feedforward", feedforward),
    )


def _supplied(settings: Settings, rate: float | None) -> float:
    if not settings.supplied_rate:
        raise SpecificationError(
            f"rate={rate} was given to a controller that takes its own differences. "
            "Leave it out, or build the controller with supplied_rate=True."
        )
    if rate is None:
        raise SpecificationError(
            "This controller has supplied_rate=True, so every update needs rate=, the error's rate of change."
        )
    return finite("rate", rate)


def _aim(settings: Settings, target: float, others: float, manual: bool) -> tuple[float, float]:
    """Return the integral that brings the output to `target`, and the unlimited output that it gives."""
    target = min(max(target, settings.lower), settings.upper)
    needed = target - others
    integral = needed if manual else settings.limit_integral(needed)
    # Adding the terms up again could round past a limit, and count as saturation.
    return integral, target if integral == needed else others + integral


def _share(settings: Settings, dt: float) -> float:
    """Return the share of a gap that tracking closes in one sample. More than 1 would overshoot."""
    if settings.tracking_time is None:
        raise SpecificationError(
            "tracking was given, but ki is 0, so there is no default tracking time. "
            "Build the controller with tracking_time=."
        )
    return dt / settings.tracking_time if dt < settings.tracking_time else 1.0


def _unwound(
    settings: Settings, before: float, after: float, increment: float, cut: float, dt: float
) -> float:
    """Return the next integral, when the limits have changed the output by `cut`."""
    method = settings.antiwindup
    if method is _FREEZE or (method is _CLAMPING and (increment > 0.0 if cut < 0.0 else increment < 0.0)):
        return before
    if method is not _NONE and method is not _CLAMPING:
        after += cut if method is _RESET else cut * _share(settings, dt)
    if settings.integral_lower <= after <= settings.integral_upper:
        return after
    return settings.limit_integral(after)


def _not_finite(setpoint: float, measurement: float, dt: float, feedforward: float) -> SpecificationError:
    signals = {"setpoint": setpoint, "measurement": measurement, "feedforward": feedforward}
    bad = [f"{name} must be finite; got {value}." for name, value in signals.items() if value * 0.0 != 0.0]
    overflow = (
        f"The controller's terms overflow at setpoint={setpoint:g}, measurement={measurement:g}, "
        f"feedforward={feedforward:g} and dt={dt:g}. Check the signals and their units."
    )
    return SpecificationError(f"{' '.join(bad) or overflow} The sample is refused, and changes nothing.")
