"""What each kind of result says about itself."""

from typing import cast

import numpy as np

from .._core.arrays import Array, largest
from .._core.errors import MomentError, list_names, name_mode
from .._core.tolerances import NEGLIGIBLE
from .._design.pid import PID
from .._design.result import MomentAssignment
from .._loops.margins import DEFAULT_PEAKS, Margins
from .._loops.rms import RMS
from .._moments.assignability import Assignability
from .._nonlinear.result import NonlinearDesign
from .._nonlinear.steady_state_map import SteadyStateMap
from .._records.estimation import MomentEstimate
from .page import Matrix, Page, summarises
from .words import (
    duration,
    frequency_unit,
    mode_names,
    numbered_states,
    state_names,
    time_unit,
    without_seconds,
)

# With more modes than this, the summary names the slowest.
_FEW_MODES = 4
# The summary says so if this share of the variance lies beyond a plant's measurements.
_MUCH_VARIANCE = 0.05


@summarises(Assignability)
def _assignability(report: Assignability) -> Page:
    page = Page(f"The target is {'assignable' if report else 'not assignable'}")
    for condition in report.conditions:
        verdict = {True: "yes", False: "NO", None: "untested"}[condition.holds]
        detail = f" ({condition.reason})" if condition.holds is None else ""
        where = (
            f" (mode {mode_names(condition.modes, report._generator)})" if condition.modes else ""
        )
        page.facts.append((verdict, condition.name + detail + where))
    page.notes += [reason[0].upper() + reason[1:] for reason in report.reasons]
    if shared := mode_names(report.shared_modes, report._generator):
        page.notes.append(
            f"The plant shares the mode {shared} with the generator, so "
            "M_open does not exist. That is no obstacle."
        )
    if (unseen := mode_names(report.unseen_modes, report._generator)) and report.reachable:
        page.notes.append(
            f"The measurements cannot see all of the mode {unseen}. The "
            "target leaves that part as it is, so the compensator needs no copy of it."
        )
    if report.reachable is False and report.closest is not None:
        size = max(largest(report.M_des), largest(report.closest))
        labels = report.output_labels, state_names(report._generator)
        page.matrices += [
            Matrix("Target M_des", report.M_des, *labels),
            Matrix("Closest reachable target", report.closest, *labels, size),
        ]
    return page


@summarises(MomentAssignment)
def _linear_design(design: MomentAssignment) -> Page:
    page = _design_page(design)
    problem = design._problem
    if not problem.evidence.is_in_seconds:
        page.facts = [(label, without_seconds(value)) for label, value in page.facts]
    if design._tracking is None and design.generator.nstates:
        signals, states = problem.model.signals, state_names(design.generator)
        outputs, controls = signals.output_labels(problem.regulated), signals.control_labels
        size = largest(design.M_des)
        if design.M_open is not None:
            page.matrices.append(Matrix("Open-loop moment M_open", design.M_open, outputs, states))
            size = max(size, largest(design.M_open))
        page.matrices += [
            Matrix("Moment of the controls M_c", design._rounded_M_c, controls, states),
            Matrix("Closed-loop moment M_cl", design.M_cl, outputs, states, size),
        ]
    return page


@summarises(NonlinearDesign)
def _nonlinear_design(design: NonlinearDesign) -> Page:
    page = _design_page(design)
    page.title += ", for a nonlinear plant"
    page.notes.append(
        "The slowest pole, the settling time and the margins are those of the linearisation."
    )
    if design.pid:
        page.notes.append("The control at the operating point adds to what the gains give.")
    if design._harmonics:
        page.notes.append(
            f"Harmonics that the nonlinearity creates make up {design._harmonics} of the robust "
            "modes. When the plant or the amplitude changes, the error stays zero on all robust "
            "modes, as long as the motion stays stable. It does not on other harmonics. These "
            f"leave {design.moment_error:.0e} now, and more if the change makes them stronger or "
            "breaks a symmetry of the plant."
        )
    elif design.M_cl.region.omega.size:
        page.notes.append("When the plant changes, harmonics of the tones may appear in the error.")
    if len(design._checked.compensator.S):
        page.notes.append(f"The nonlinear terms hold for {design.M_des.region}.")
    return page


def _design_page(design: MomentAssignment) -> Page:
    """The part of the summary that linear and nonlinear designs share."""
    problem, K = design._problem, design.compensator
    timebase = problem.model.timebase
    tracking = design._tracking is not None
    page = Page(f"{'Regulator' if tracking else 'Moment assignment'}, method {design.method!r}")
    sign = "u = K e, with e = r - y" if tracking else "u = +K y"
    page.facts.append(("Compensator", f"order {K.nstates}, {timebase}; {sign}"))
    if unread := problem.model.signals.output_labels(problem.unread):
        page.facts.append(("Unread", f"{list_names(unread)} (the tuner did better without)"))
    if design.gain is not None:
        page.facts.append(("Gain", f"{design.gain:.4g}"))
    if design.pid:
        page.facts += _pid_facts(design.pid, timebase.discrete)
    elif not K.nstates:
        gains = design._checked.compensator.D
        page.matrices.append(Matrix("Gains K", gains, K.output_labels, K.input_labels))
    if design.poles is not None and design.poles.size:
        slowest = design.poles[np.argmin(timebase.decay_rates(design.poles))]
        rate = f" (decays at {design.decay_rate:.3g} /{time_unit(timebase)})" * timebase.discrete
        page.facts.append(("Slowest pole", name_mode(slowest) + rate))
        if len(problem.mode_exponents) > _FEW_MODES:
            page.facts.append(("Slowest tone", _slowest_tone(design)))
    if design.settling_time is not None:
        page.facts.append(("Settling time", f"{duration(design.settling_time, timebase)} (to 2 %)"))
    if design.generator.nstates and (largest_errors := _largest_errors(design)):
        page.facts.append(("Largest error", largest_errors))
    if design.ripple is not None and design.generator.nstates:
        labels = problem.model.signals.output_labels(problem.regulated)
        pairs = zip(labels, design.ripple, strict=True)
        sizes = (
            f"{name} = {size:.3g}" if size < np.inf else f"{name} grows" for name, size in pairs
        )
        page.facts.append(("Ripple", f"{list_names(sizes)} (the steady error between samples)"))
    if design.rms:
        page.facts += _rms_facts(design.rms) + _worst_rms_facts(design)
        page.notes += _band_notes(design)
    if design.margins:
        if (count := len(design._checked.plants)) > 1:
            page.facts.append(("Plants", f"{count}; each figure below is the worst of them"))
        page.facts += margin_facts(design.margins)
    if design.generator.nstates:
        ranges = zip(K.output_labels, *design._control_ranges[0], strict=True)
        page.facts.append(
            ("Steady controls", list_names(_steady_control(*each) for each in ranges))
        )
        remark = " (against the data, whose own errors add to it)" if design.poles is None else ""
        page.facts.append(("Moment error", f"{design.moment_error:.1e}{remark}"))
    for label, modes, meaning in [
        ("Robust modes", design.robust_modes, "hold if the plant changes"),
        ("Nominal modes", design.nominal_modes, "exact for this plant only"),
    ]:
        if modes:
            page.facts.append((label, f"{mode_names(modes, problem.generator)} ({meaning})"))
    page.facts.append(("Stability", design.stability))
    return page


@summarises(RMS)
def _rms(rms: RMS) -> Page:
    return Page("Random signals in the loop", _rms_facts(rms))


def _rms_facts(rms: RMS) -> list[tuple[str, str]]:
    outputs, controls = rms._labels
    open_loop = "not defined: the plant is not stable"
    if rms.open_loop is not None:
        open_loop = _named_values(outputs, rms.open_loop)
    return [
        ("Output RMS", _named_values(outputs, rms.outputs)),
        ("Without control", open_loop),
        ("Control RMS", _named_values(controls, rms.controls)),
    ]


def _worst_rms_facts(design: MomentAssignment) -> list[tuple[str, str]]:
    """With several plants, the largest RMS of each signal on any of them."""
    checked, (outputs, controls) = design._checked, cast(RMS, design.rms)._labels
    worst = np.max([each.rms(each.outputs) for each in checked.densities], axis=0)
    words = f"{_named_values(outputs, worst)}; {_named_values(controls, checked.control_rms)}"
    return [("Worst RMS", f"{words} (over all plants)")] * (len(checked.densities) > 1)


def _band_notes(design: MomentAssignment) -> list[str]:
    """Where measurements end, if much of the outputs' variance is left beyond there."""
    own, loop = design._checked.densities[0], design._checked.loops_on_grids[0]
    (low, high), variances = loop.setting.band, own.widths * own.outputs.sum(axis=1)
    unit = frequency_unit(loop.grid.timebase)
    sides = [
        (own.omega < low, f"below {low:.4g}", "lower frequencies, or add the gain at 0"),
        (own.omega > high, f"above {high:.4g}", "higher frequencies"),
    ]
    return [
        f"{share:.0%} of the outputs' variance lies {where} {unit}, where the data end and the "
        f"loop must have rolled off. To lower it, measure at {remedy}."
        for is_beyond, where, remedy in sides
        if (share := variances[is_beyond].sum() / (variances.sum() or 1.0)) > _MUCH_VARIANCE
    ]


def _named_values(labels: list[str], values: Array) -> str:
    return list_names(f"{label} = {value:.4g}" for label, value in zip(labels, values, strict=True))


@summarises(Margins)
def _margins(margins: Margins) -> Page:
    return Page("Margins", margin_facts(margins))


def margin_facts(margins: Margins) -> list[tuple[str, str]]:
    """A label and a value for each margin."""
    timebase, gain = margins._timebase, margins.gain_margin
    delay, common_delay = margins.delay_margin, margins.common_delay_margin
    each = " (one loop at a time)" * (margins._channels > 1)
    facts = [
        ("Peak sensitivity", _peak(margins.sensitivity, DEFAULT_PEAKS[0])),
        ("Peak of T", _peak(margins.complementary_sensitivity, DEFAULT_PEAKS[1])),
        ("Noise gain", f"{margins.noise_gain:.3g}"),
        ("Crossover", _crossover(margins)),
        ("Gain margin", _if_finite(gain, f"{gain:.3g} ({20 * np.log10(gain):+.3g} dB)") + each),
        ("Phase margin", _if_finite(margins.phase_margin, f"{margins.phase_margin:.3g}°") + each),
        ("Delay margin", _if_finite(delay, duration(delay, timebase)) + each),
    ]
    if each:
        words = _if_finite(common_delay, duration(common_delay, timebase))
        facts.append(("Common delay", f"{words} (the margin on all controls at once)"))
    return facts


def _peak(value: float, default: float) -> str:
    """A sensitivity function's peak, flagged if it exceeds the default margin."""
    return f"{value:.3g}" + f" (above {default:g}: a thin stability margin)" * (value > default)


def _crossover(margins: Margins) -> str:
    if not margins.crossover:
        return "none: a loop gain stays below 1"
    unit, first = frequency_unit(margins._timebase), margins._first_crossover
    words = _if_finite(margins.crossover, f"{margins.crossover:.3g} {unit}")
    if first < margins.crossover:
        words += f"; the gain first passes through 1 at {first:.3g} {unit}"
    return words


def _if_finite(value: float, words: str) -> str:
    return words if np.isfinite(value) else "infinite"


def _pid_facts(pid: PID, is_discrete: bool) -> list[tuple[str, str]]:
    """The gains that are not zero, and the formula in which they make up the compensator."""
    names = "kp", "ki", "kd", "Tf"
    listed = [
        f"{name} = {gain + 0:.5g}"
        for name, gain in zip(names, pid, strict=True)
        if gain or name == "kp"
    ]
    form = "kp" + " + ki/s" * bool(pid.ki)
    if pid.tf:
        form = f"{form} + kd s/(Tf s + 1)" if pid.kd else f"({form})/(Tf s + 1)"
    form += ", with s = (z - 1)/dt" * (is_discrete and "s" in form)
    return [("Gains", ", ".join(listed)), ("Form of K", form)]


def _largest_errors(design: MomentAssignment) -> str:
    """How far each regulated output strays from its steady state, and when.

    It is empty for a loop that cannot be simulated, or does not reach its steady state from rest.
    """
    try:
        if not (transient := design._transient):
            return ""
    except MomentError as error:  # the rest of the summary still holds
        return f"not known: {error}"
    problem, (times, errors) = design._problem, transient
    labels = problem.model.signals.output_labels(problem.regulated)
    weighted = np.abs(errors) * problem.reachable.output_weights[problem.regulated, None]
    errors = np.where(weighted > NEGLIGIBLE * weighted.max(), errors, 0.0)  # the rest is rounding
    peaks = (
        f"{label} = {row[at] + 0:.3g} at {duration(times[at], problem.model.timebase)}"
        for label, row, at in zip(labels, errors, np.abs(errors).argmax(axis=1), strict=True)
    )
    return f"{list_names(peaks)} (from rest, for the generator's own signals)"


def _slowest_tone(design: MomentAssignment) -> str:
    """The generator's mode whose error decays most slowly, with that rate and the median rate.

    The rate of a mode is taken to be the decay rate of the loop's pole that is nearest to it.
    """
    problem, poles = design._problem, cast(Array, design.poles)
    timebase, modes = problem.model.timebase, [mode.eigenvalue for mode in problem.reachable.modes]
    rates = timebase.decay_rates(poles[np.abs(poles - np.c_[modes]).argmin(axis=1)])
    name = mode_names([modes[rates.argmin()]], problem.generator)
    return (
        f"{name}, at {rates.min():.3g} /{time_unit(timebase)}; the median is {np.median(rates):.3g}"
    )


def _steady_control(name: str, low: float, high: float) -> str:
    """The middle of a control's steady range, and its amplitude about that."""
    if not np.isfinite(high):
        return f"{name} grows"
    middle, amplitude = (low + high) / 2, (high - low) / 2
    if amplitude <= NEGLIGIBLE * abs(middle):
        return f"{name} = {middle + 0:.4g}"
    offset = f"{middle:.4g} " if abs(middle) > 1e-5 * amplitude else ""
    return f"{name} = {offset}± {amplitude:.4g}"


@summarises(MomentEstimate)
def _estimate(estimate: MomentEstimate) -> Page:
    labels = estimate.output_labels, numbered_states(estimate.moment.shape[1])
    return Page(
        "Estimated moment",
        [
            ("Samples used", f"{estimate.samples:,}"),
            ("Transient dropped", f"{estimate.discarded:.4g}"),
            ("Residual", ", ".join(f"{value:.3g}" for value in estimate.residual)),
        ],
        matrices=[
            Matrix("Moment", estimate.moment, *labels),
            Matrix("Standard error", estimate.standard_error, *labels),
        ],
    )


@summarises(SteadyStateMap)
def _steady_state_map(function: SteadyStateMap) -> Page:
    facts = [
        ("Gives", list_names(function.labels)),
        ("Holds for", str(function.region)),
        ("Accuracy", f"{function.accuracy:.1e}, with a polynomial of degree {function.degree}"),
    ]
    states = numbered_states(function.linear.shape[1])
    first_order = Matrix("Its first-order part", function.linear, function.labels, states)
    return Page("A steady state, as a function of the generator's state", facts, [], [first_order])
