"""Small problems with answers in closed form."""

import math
import random
import statistics

import pytest

from pidflow import Gains, PidflowWarning, SampledPID

FORMS = pytest.mark.parametrize("form", ["positional", "velocity"])
INTEGRATIONS = pytest.mark.parametrize("integration", ["backward", "forward", "trapezoid"])


def hold(pid, error, samples, dt, **signals):
    """The outputs for a constant error."""
    return [pid.update(error, 0, dt, **signals).output for _ in range(samples)]


def lag(pid, setpoint, *, until, dt, gain=2, y=0.0, load=0.0, **signals):
    """The samples and measurements of 10 y' = -y + gain u + load, which is integrated exactly."""
    samples, ys = [], [y]
    for _ in range(round(until / dt)):
        samples.append(pid.update(setpoint, ys[-1], dt, **signals))
        final = gain * samples[-1].output + load
        ys.append(final + (ys[-1] - final) * math.exp(-dt / 10))
    return samples, ys


@FORMS
@INTEGRATIONS
def test_a_bumpless_start(form, integration):
    pid = SampledPID(Gains(2, 0.5), form=form, integration=integration)
    pid.start_at(5)
    first = pid.update(1, 0, 0.25)
    assert (first.output, first.integral, first.move) == (5, 3, 0)
    assert hold(pid, 1, 8, 0.25)[-1] == 6


@FORMS
def test_a_bumpless_start_without_integral_action_stays(form):
    pid = SampledPID(Gains(2), form=form)
    pid.start_at(5)
    assert hold(pid, 1, 9, 0.25) == [5] * 9


@FORMS
def test_a_start_beyond_a_limit_is_at_the_limit_and_not_wound_up(form):
    pid = SampledPID(Gains(0.7, 0.1), limits=(0, 0.3), bias=0.1, form=form)
    pid.start_at(9)
    sample = pid.update(1.1, 0, 1)
    assert (sample.output, sample.unlimited_output, sample.saturated) == (0.3, 0.3, False)


def test_the_integral_limit_binds_a_start_but_not_manual():
    pid = SampledPID(Gains(2, 0.1), integral_limit=1)
    pid.set_manual(40)
    assert hold(pid, 3, 2, 1) == [40, 40]
    pid.set_automatic()
    assert hold(pid, 3, 2, 1) == [7, 7]


@FORMS
def test_proportional_control_acts_from_the_first_sample(form):
    assert hold(SampledPID(Gains(2), form=form), 1, 5, 0.1) == [2] * 5


@FORMS
@pytest.mark.parametrize("options", [{}, {"derivative_on_error": True}, {"derivative_weight": 0.5}])
def test_a_loop_at_rest_far_from_zero_has_no_derivative_term(form, options):
    pid = SampledPID(Gains.standard(1, 10, 1), filter_n=10, bias=150, form=form, **options)
    samples, ys = lag(pid, 300, y=300, until=2, dt=0.1)
    assert {(sample.derivative, sample.output) for sample in samples} == {(0, 150)}
    assert set(ys) == {300}


@FORMS
@pytest.mark.parametrize(("limits", "y", "u"), [(None, 4, 2), ((None, 1), 2, 1)])
def test_a_start_at_a_steady_state_stays_there(form, limits, y, u):
    pid = SampledPID(Gains.standard(1, 10), limits=limits, form=form)
    pid.start_at(2)
    samples, ys = lag(pid, 4, y=y, until=50, dt=0.5)
    assert {sample.output for sample in samples} == {u}
    assert set(ys) == {y}


@FORMS
@INTEGRATIONS
def test_manual_to_automatic(form, integration):
    pid = SampledPID(Gains(2, 0.1), form=form, integration=integration)
    pid.set_manual(40)
    assert pid.manual
    assert hold(pid, -7, 3, 1) + hold(pid, 3, 3, 1) == [40] * 6
    pid.set_automatic()
    assert not pid.manual
    assert hold(pid, 3, 11, 1) == pytest.approx([40 + 0.3 * t for t in range(11)], abs=1e-12)


@FORMS
def test_automatic_to_manual_holds_the_output_and_manual_obeys_the_limits(form):
    pid = SampledPID(Gains(2, 0.1), limits=(0, 10), form=form)
    last = hold(pid, 1, 4, 1)[-1]
    pid.set_manual()
    assert hold(pid, -5, 3, 1) == [last] * 3
    pid.set_manual(12)
    assert hold(pid, -5, 1, 1) == [10]


def test_set_automatic_leaves_an_automatic_controller_alone():
    pid = SampledPID(Gains(0, 1))
    hold(pid, 1, 2, 1)
    pid.set_automatic()
    assert hold(pid, 1, 1, 1) == [3]


@FORMS
@INTEGRATIONS
@pytest.mark.parametrize("sign", [1, -1])
def test_a_cancelled_lag_gives_a_first_order_response(form, integration, sign):
    def worst(dt):
        pid = SampledPID(Gains.standard(sign, 10), form=form, integration=integration)
        _, ys = lag(pid, 1, gain=2 * sign, until=30, dt=dt)
        return max(abs(y - (1 - math.exp(-k * dt / 5))) for k, y in enumerate(ys))

    # Holding delays by dt / 2, and y rises by at most 1/5 a second.
    assert worst(0.1) < 0.1 / 2 / 5
    assert worst(0.01) == pytest.approx(worst(0.1) / 10, rel=0.05)


@FORMS
def test_a_new_ki_causes_no_jump(form):
    pid = SampledPID(Gains(0, 1), form=form)
    assert hold(pid, 1, 20, 0.25)[-1] == 5
    pid.retune(Gains(0, 2))
    assert hold(pid, 1, 4, 0.25) == [5.5, 6, 6.5, 7]


@FORMS
def test_a_new_kp_or_kd_causes_no_jump(form):
    # The error is held at 2 while the measurement ramps, so every term but the integral is constant.
    pid = SampledPID(Gains(1, 0.125, 1), filter_time=0, supplied_rate=True, form=form)
    last = hold(pid, 2, 3, 1, rate=0.5)[-1]
    pid.retune(Gains(4, 0.125, 3))
    assert hold(pid, 2, 1, 1, rate=0.5) == [last + 0.25]
    pid.retune(Gains(5))
    assert hold(pid, 2, 2, 1, rate=0.5) == [last + 0.25] * 2
    pid.retune(Gains(6), bumpless=False)
    assert hold(pid, 2, 1, 1, rate=0.5) == [last + 2.25]


@FORMS
def test_retuning_allows_for_the_setpoint_weight(form):
    pid = SampledPID(Gains(1), setpoint_weight=0.5, form=form)
    assert pid.update(10, 4, 1).output == 1
    pid.retune(Gains(3))
    assert pid.update(10, 4, 1).output == 1


def test_default_times_follow_a_retuning():
    new = Gains.standard(2, 40, 10)
    options = {"limits": (-1, 1), "antiwindup_type": "back_calculation"}
    retuned, fresh = SampledPID(Gains.standard(1, 20, 5), **options), SampledPID(new, **options)
    retuned.retune(new)
    assert retuned.gains == new
    assert all(retuned.update(0, y, 0.5) == fresh.update(0, y, 0.5) for y in (0, 1, 3, 2, 0))


def test_clamping_lets_a_wound_integral_come_back():
    pid = SampledPID(Gains(0.1, 0.1), limits=(0, 1))
    pid.integral = 1.5
    expected = [min(1, 1.4 - 0.1 * k / 10) for k in range(1, 101)]
    assert hold(pid, -1, 100, 0.1) == pytest.approx(expected, abs=1e-12)
    assert (expected[39], expected[-1]) == pytest.approx((1, 0.4))


def test_freezing_locks_where_clamping_does_not():
    options = {"limits": (1, 2), "bias": 0}
    with pytest.warns(PidflowWarning, match="can lock"):
        frozen = SampledPID(Gains(0.5, 0.1), antiwindup_type="freeze", **options)
    assert hold(frozen, 1, 10, 1) == [1] * 10
    assert hold(SampledPID(Gains(0.5, 0.1), **options), 1, 10, 1)[-1] == pytest.approx(1.5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("options", [{}, {"tracking_time": 1}, {"antiwindup_type": "freeze"}])
@pytest.mark.parametrize("integration", ["backward", "forward"])
def test_the_output_leaves_its_limit_when_the_error_ends(options, sign, integration):
    pid = SampledPID(Gains(2 * sign, sign), limits=(0, 1), integration=integration, **options)
    assert hold(pid, sign, 100, 0.1) == [1] * 100
    assert hold(pid, 0, 10, 0.1) == pytest.approx([0] * 10, abs=1e-12)


def test_without_antiwindup_it_does_not():
    with pytest.warns(PidflowWarning, match="no anti-windup"):
        pid = SampledPID(Gains(2, 1), limits=(0, 1), antiwindup_type="none")
    hold(pid, 1, 100, 0.1)
    assert pid.integral == pytest.approx(10)
    assert hold(pid, 0, 10, 0.1) == [1] * 10


@pytest.mark.parametrize(
    ("gains", "options", "tracking_time"),
    [
        (Gains.standard(2, 8), {}, 8),
        (Gains.standard(2, 8, 2), {}, 4),
        (Gains.standard(-2, 8, 2), {}, 4),
        (Gains(0, 2), {}, 0.125),
        (Gains.standard(2, 8), {"tracking_time": 2}, 2),
    ],
)
def test_back_calculation_settles_at_an_excess_of_ki_e_tt(gains, options, tracking_time):
    pid = SampledPID(gains, limits=(-1, 1), antiwindup_type="back_calculation", **options)
    hold(pid, 3, 2000, 0.125)
    sample = pid.update(3, 0, 0.125)
    assert sample.unlimited_output - sample.output == pytest.approx(gains.ki * 3 * tracking_time)


def test_back_calculation_is_capped_at_one_sample():
    pid = SampledPID(Gains(2, 0.1), limits=(0, 1), tracking_time=0.01)
    with pytest.warns(PidflowWarning, match="longer than the tracking time"):
        hold(pid, 3, 5, 1)
    assert pid.integral == pytest.approx(1 - 6)


@pytest.mark.parametrize(("error", "limit"), [(5, 1), (-5, 0)])
def test_integrator_reset_puts_the_unlimited_output_on_either_limit(error, limit):
    pid = SampledPID(
        Gains(2, 0.1, 3), limits=(0, 1), bias=0.5, antiwindup_type="integrator_reset", supplied_rate=True
    )
    pid.update(error, 0, 1, rate=0.25)
    assert pid.integral == pytest.approx(limit - 0.5 - 2 * error - 0.75)


@INTEGRATIONS
@pytest.mark.parametrize(("limit", "ends"), [(2, (2, -2)), ((-1, 3), (3, -1)), ((None, 3), (3, -17))])
def test_the_integral_limit_is_in_output_units(integration, limit, ends):
    pid = SampledPID(Gains(0, 0.5), integral_limit=limit, integration=integration)
    hold(pid, 1, 40, 1)
    assert pid.integral == ends[0]
    hold(pid, -1, 40 + (integration == "trapezoid"), 1)
    assert pid.integral == ends[1]


@pytest.mark.parametrize("method", ["freeze", "directional_clamping", "back_calculation", "integrator_reset"])
def test_far_outside_the_limits_nothing_overflows(method):
    pid = SampledPID(Gains(1, 0.1), limits=(0, 1), antiwindup_type=method)
    assert hold(pid, 1000, 50, 1) + hold(pid, -1000, 50, 1) == [1] * 50 + [0] * 50
    assert abs(pid.integral) <= 1000


@pytest.mark.parametrize("options", [{"tracking_time": 1}, {"form": "velocity"}])
def test_a_zero_setpoint_weight_still_reaches_a_distant_setpoint(options):
    pid, y = SampledPID(Gains(0.1, 0.1), setpoint_weight=0, limits=(0, 1), **options), 0.0
    for _ in range(10_000):
        y += 0.1 * (pid.update(100, y, 0.1).output - 0.1)
    assert y == pytest.approx(100, abs=1e-6)


@FORMS
def test_feedforward_cancels_a_load(form):
    pid = SampledPID(Gains.standard(1, 10), form=form)
    _, ys = lag(pid, 0, load=1, feedforward=-0.5, until=50, dt=0.5)
    assert set(ys) == {0}
    assert pid.integral == 0


@FORMS
def test_feedforward_obeys_the_limits(form):
    pid = SampledPID(Gains.standard(1, 10), limits=(-0.3, None), form=form)
    _, ys = lag(pid, 0, load=1, feedforward=-0.5, until=300, dt=0.5)
    assert ys[-1] == pytest.approx(0.4, abs=1e-9)


def test_negative_gains_hold_a_level_with_its_outlet():
    pid, level = SampledPID(Gains(-1, -0.25), limits=(0, 1), tracking_time=4), 0.1
    for _ in range(1000):
        level += 0.1 * (0.1 - pid.update(1, level, 0.1).output)
    assert level == pytest.approx(1, abs=1e-9)


@FORMS
@INTEGRATIONS
@pytest.mark.parametrize("limits", [None, (0, 1)])
def test_tracking_replaces_antiwindup(form, integration, limits):
    pid = SampledPID(Gains(1, 1), tracking_time=1, limits=limits, form=form, integration=integration)
    hold(pid, 1, 300, 0.1, tracking=0.5)
    assert pid.update(1, 0, 0.1, tracking=0.5).unlimited_output == pytest.approx(1.5, abs=1e-9)


def test_tracking_needs_no_integral_action():
    pid = SampledPID(Gains(1), tracking_time=2)
    assert hold(pid, 1, 3, 1, tracking=5) == [1, 3, 4]


@FORMS
@pytest.mark.parametrize(
    ("integration", "outputs"),
    [("backward", [1, 2, 3]), ("forward", [0, 1, 2]), ("trapezoid", [0.5, 1.5, 2.5])],
)
def test_the_integral_rises_by_ki_e_dt_at_each_sample(form, integration, outputs):
    assert hold(SampledPID(Gains(0, 1), form=form, integration=integration), 1, 3, 1) == outputs


def test_uneven_samples_integrate_and_differentiate_a_ramp_exactly():
    with pytest.warns(PidflowWarning, match="no filter"):
        pid = SampledPID(Gains(0, 1, 1), integration="trapezoid", filter_time=0)
    pid.update(0, 0, 1)
    t = 0
    for dt in (0.1, 2, 0.35, 1):
        t += dt
        sample = pid.update(0, -3 * t, dt)
        assert (sample.integral, sample.derivative) == pytest.approx((1.5 * t**2, 3))


@FORMS
@pytest.mark.parametrize(
    ("options", "weight"), [({}, 0), ({"derivative_weight": 0.25}, 0.25), ({"derivative_on_error": True}, 1)]
)
def test_a_setpoint_step_kicks_only_if_asked_to(form, options, weight):
    pid = SampledPID(Gains.standard(2, td=1), form=form, **options)
    pid.update(0, 0, 0.1)
    # The kick is Kd / (Tf + dt), with Tf = Td / 10.
    assert pid.update(1, 0, 0.1).output == pytest.approx(2 + weight * 2 / 0.2)


def test_the_filter_cuts_noise_as_theory_says():
    def spread(**options):
        pid, noise = SampledPID(Gains.standard(1, td=1), **options), random.Random(1)
        return statistics.pstdev(pid.update(0, noise.gauss(0, 1), 0.01).output for _ in range(10_000))

    def theory(tf):
        # The root of the sum of the squared impulse response.
        alpha, peak = tf / (tf + 0.01), 1 / (tf + 0.01)
        return math.sqrt((1 + peak) ** 2 + peak**2 * (1 - alpha) / (1 + alpha))

    with pytest.warns(PidflowWarning, match="no filter"):
        raw = spread(filter_time=0)
    # The standard error of a spread over 10,000 samples is under 1%.
    assert (raw, spread()) == pytest.approx((theory(0), theory(0.1)), rel=0.03)
    assert spread() < raw / 10


@FORMS
@pytest.mark.parametrize(("y", "outside"), [(9.75, 0), (10.5, 0), (8, 1.5), (13, -2.5)])
def test_a_deadband_hides_small_errors_from_p_and_i_but_not_from_d(form, y, outside):
    gains = Gains(2, 0.25, 4)
    pid = SampledPID(gains, deadband=0.5, setpoint_weight=0.75, filter_time=1, form=form)
    pid.update(10, 10, 1)
    sample = pid.update(10, y, 1)
    assert sample.proportional == 2 * (outside - 0.25 * 10)
    assert sample.integral == 0.25 * outside
    assert sample.derivative == 4 * (10 - y) / 2


@FORMS
def test_new_limits_apply_from_the_next_sample(form):
    pid = SampledPID(Gains(0, 1), limits=(0, 10), form=form)
    hold(pid, 1, 5, 1)
    pid.limits = (None, 3)
    assert pid.limits == (-math.inf, 3)
    sample = pid.update(1, 0, 1)
    assert (sample.output, sample.move, sample.saturated) == (3, -2, True)


@FORMS
def test_reset_forgets_the_state_and_keeps_the_settings(form):
    pid = SampledPID(Gains(1, 0.1, 10), bias=2, integration="trapezoid", form=form)
    first = [pid.update(1, y, 0.5) for y in (3, 1, 2)]
    pid.set_manual(9)
    pid.reset()
    assert pid.integral == 0
    assert [pid.update(1, y, 0.5) for y in (3, 1, 2)] == first


@FORMS
def test_setting_the_integral_moves_the_output_by_as_much(form):
    pid = SampledPID(Gains(2), bias=1, form=form)
    pid.start_at(100)
    pid.integral = 3
    assert hold(pid, 1, 1, 1, feedforward=0.5) == [6.5]
    pid.integral += 1
    assert hold(pid, 1, 1, 1, feedforward=0.5) == [7.5]
