"""Judge a design on the true plants: stability, steady state, bounds and figures.

Every check yields pairs of its name and what is wrong.
"""

import re
from functools import cached_property

import numpy as np

from .digital import ripple_faults
from .loop import Loop, last_above, two_sided
from .margins import Margins
from .nonlinear import steady_motion_faults
from .spectra import rms_faults

FIGURE = 0.05  # how far a figure may be from the truth
BOUND = 0.01  # the judge's own grids resolve no better
NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"
# The label in the summary of each figure.
LABELS = {
    "settling_time": "Settling time",
    "sensitivity": "Peak sensitivity",
    "complementary_sensitivity": "Peak of T",
    "noise_gain": "Noise gain",
    "crossover": "Crossover",
    "gain_margin": "Gain margin",
    "phase_margin": "Phase margin",
    "delay_margin": "Delay margin",
    "common_delay_margin": "Common delay",
}
FLAGGED_ABOVE = {"sensitivity": 2, "complementary_sensitivity": 1.5}


def within(value, span, tolerance=FIGURE):
    return span[0] * (1 - tolerance) <= value <= span[1] * (1 + tolerance)


def summary_line(summary, label):
    summary = re.sub(r"\n {6,}", " ", summary)  # long lines are wrapped
    found = re.search(rf"^\s*{label}[^\n]*?\s\s+(.*)$", summary, re.MULTILINE)
    return found and found[1]


class Judge:
    """What is true of a compensator in a problem."""

    def __init__(self, problem, compensator, harmonics=None):
        self.problem, self.order, self.harmonics = problem, compensator.nstates, harmonics
        self.controller = two_sided(problem, compensator)
        self.loops = [Loop(problem, truth, self.controller) for truth in problem.truths]
        self.stable = all(loop.decay_rate > 0 for loop in self.loops)
        self.measured = "data" in (problem.kind, *(kind for kind, _ in problem.others))

    @classmethod
    def of(cls, problem, design):
        if problem.model.equations:  # the figures are those of the linear design, harmonics and all
            S, L = design.linear.generator.S, design.linear.generator.L
            if problem.tracks:  # the design has no rows for a signal that was not given
                L = np.insert(L, [0] * (not problem.disturbance), 0, axis=0)
                L = np.insert(L, [1] * (not problem.reference), 0, axis=0)
            return cls(problem, design.linear.compensator, (S, L))
        return cls(problem, design.compensator)

    @cached_property
    def margins(self):
        kinds = self.problem.kind, *(kind for kind, _ in self.problem.others)
        return [Margins(loop, kind == "data") for loop, kind in zip(self.loops, kinds, strict=True)]

    def peak(self, name):
        return max(getattr(margins, name) for margins in self.margins)

    @cached_property
    def weights(self):
        """Of the regulated outputs: units in which the plant's gain at the crossover is about 1."""
        problem = self.problem
        omega = 1.003 * (self.margins[0].crossover() or problem.speed)
        G = abs(problem.truths[0].response(omega)[0, problem.regulated, : problem.model.controls])
        rows = np.ones(len(G))
        for _ in range(50):
            columns = 1 / np.linalg.norm(rows[:, None] * G, axis=0).clip(1e-300)
            rows = 1 / np.linalg.norm(G * columns, axis=1)
        return rows

    def _sizes(self, outputs):
        r = len(self.weights)
        return np.linalg.norm(self.weights[:, None] * outputs[..., :r, :], axis=-2)

    @cached_property
    def settling_time(self):
        """The worst over the plants that reach the steady state."""
        every_plant = self.problem.robust and not self.problem.target.any()
        return self._settling_time(self.loops if every_plant else self.loops[:1])

    def _settling_time(self, loops):
        """A span, since the time jumps where a swing just touches 2 %, and weights are "about"."""
        problem = self.problem
        doubt = 1.1 if len(problem.regulated) == 1 else 2
        spans = []
        for loop in loops:
            _, times, transients = loop.driven(*self.harmonics) if self.harmonics else loop.motion
            sizes = self._sizes(transients)
            for size in sizes.T[sizes.max(axis=0) > 0]:
                levels = 0.02 * size.max() * np.array([doubt, 1 / doubt])
                spans.append([last_above(times, size, level) for level in levels])
        low, high = np.max(spans or [[0, 0]], axis=0)
        return max(low - problem.dt, 0), high + problem.dt

    @cached_property
    def spans(self):
        """The least and the greatest value that each figure may truly have."""
        spans = {"settling_time": self._settling_time(self.loops[:1])}
        for name in ("sensitivity", "complementary_sensitivity", "noise_gain"):
            spans[name] = (self.peak(name),) * 2
        for name in ("crossover", "phase_margin", "delay_margin", "common_delay_margin"):
            # A gain that only grazes 1 may or may not count as crossing it.
            values = [min(getattr(m, name)(g) for m in self.margins) for g in (0.99, 1, 1.01)]
            spans[name] = min(values), max(values)
        return spans

    def figures(self):
        """One value of each figure, for records and comparisons."""
        figures = {name: float(np.mean(span)) for name, span in self.spans.items()}
        return figures | {"order": self.order}

    def faults(self, design):
        if not self.stable:
            if self.problem.kind != "estimated":  # whose stability is documented as unchecked
                rate = -min(loop.decay_rate for loop in self.loops)
                yield "stability", f"a pole grows at the rate {rate:.3g}"
            return
        yield from self.steady_state_faults()
        yield from self.missed_bounds()
        if self.problem.kind != "estimated":
            yield from self.figure_faults(design)
            yield from rms_faults(self, design, FIGURE / 5, BOUND)
            yield from self.summary_faults(design, str(design))
        if self.problem.model.equations:
            yield from steady_motion_faults(self.problem, design, self.settling_time[1])

    def steady_state_faults(self):
        problem, target = self.problem, self.problem.target
        S = problem.generator[0]
        # A mode is robust only if its target is zero for all of its states.
        zero = ~((abs(S) + np.eye(len(S))) @ abs(target).sum(axis=0)).astype(bool)
        cases = [("its plant", self.loops[0], np.ones(len(S), bool))]
        if problem.robust and zero.any() and problem.function != "preserve_moment":
            cases += [("another plant", loop, zero) for loop in self.loops[1:]]
            outputs, inputs = problem.model.delay.shape
            changed = problem.model.rescaled(1, np.linspace(1.01, 1.02, inputs), np.ones(outputs))
            loop = Loop(problem, problem.truth_of(changed), self.controller)
            cases += [("a changed plant", loop, zero)] * bool(loop.decay_rate > 0)
        # Measurements are interpolated, which the limits allow to be off by 2 %.
        tolerance = (
            0.03 if problem.kind in ("data", "fitted") else 100 * problem.options.get("rtol", 1e-6)
        )
        for where, loop, states in cases:
            moment, _, transients = loop.motion
            error = self._sizes(moment[: len(target)] - target)
            scale = np.maximum(self._sizes(transients).max(axis=0), self._sizes(target))
            scale = np.maximum(scale, self._uncontrolled(loop))
            if (error > tolerance * scale)[states].any():
                worst = (error / scale.clip(1e-300))[states].max()
                yield "steady state", f"off by {worst:.2g} of the signal on {where}"

    def _uncontrolled(self, loop):
        """The size of the response without control to each state, at about the loop's speed."""
        problem, L = self.problem, self.problem.generator[1]
        G = loop.truth.response(1.003 * problem.speed)[0, problem.regulated]
        G = np.hstack([G[:, problem.model.loads], np.eye(len(G))])[:, : len(L)]
        return self._sizes(abs(G) @ abs(L))

    def missed_bounds(self):
        asked = self.problem.options
        limits = dict.fromkeys(["sensitivity", "complementary_sensitivity", "noise_gain"])
        if "max_sensitivity" in asked:
            pair = np.broadcast_to(asked["max_sensitivity"], 2)
            limits["sensitivity"], limits["complementary_sensitivity"] = pair
        limits["noise_gain"] = asked.get("max_noise_gain")
        for name, limit in limits.items():
            if limit and self.peak(name) > limit * (1 + BOUND):
                yield "bound", f"{name} is {self.peak(name):.4g}, above {limit:.4g}"
        if self.order > asked.get("order", np.inf) and not self.problem.model.equations:
            yield "bound", f"order is {self.order}, above {asked['order']}"
        if "settling_time" in asked and self.settling_time[0] > asked["settling_time"] * (
            1 + BOUND
        ):
            yield "bound", f"settling_time is {self.settling_time[0]:.4g}, above what was asked"
        if "crossover" in asked and self.reach < asked["crossover"] * (1 - BOUND):
            yield "bound", f"crossover: a loop gain is below 1 at {self.reach:.4g}"
        rate = self.loops[0].decay_rate
        if rate < asked.get("decay_rate", 0) * (1 - BOUND):
            yield "bound", f"decay_rate is {rate:.4g}, below what was asked"

    @cached_property
    def reach(self):
        return min(margins.reach() for margins in self.margins)

    def _is_true(self, name, value):
        if name == "gain_margin":
            return self._is_gain_margin(value)
        if name == "crossover" and np.isnan(value):
            value = 0.0
        low, high = self.spans[name]
        if name == "complementary_sensitivity":
            low, high = low - 1e-6, high + 1e-6
        return within(value, (low, high))

    def _is_gain_margin(self, value):
        factors = np.concatenate([margins.gain_margins for margins in self.margins])
        far = np.log(100)  # beyond which "infinite" misleads nobody
        nearest = abs(np.log(factors)).min(initial=np.inf)
        distance = abs(np.log(value)) if value > 0 else np.inf
        if min(nearest, distance) > far - 2 * FIGURE:
            return True
        matches = (abs(factors / value - 1) <= FIGURE).any() if value else False
        return matches and distance <= nearest + 2 * FIGURE

    def _wrong(self, name, value):
        if name == "gain_margin":
            factors = np.concatenate([margins.gain_margins for margins in self.margins])
            truth = ", ".join(f"{k:.4g}" for k in sorted(factors, key=lambda k: abs(np.log(k)))[:2])
        else:
            truth = " to ".join(dict.fromkeys(f"{end:.4g}" for end in self.spans[name]))
        return f"{name} is given as {value:.4g}, and is {truth or 'infinite'}"

    def figure_faults(self, design):
        # The margins on a fitted plant are the worst over its alternatives, and not the true ones.
        for name in ["settling_time"] if self.problem.kind == "fitted" else LABELS:
            value = getattr(design if name == "settling_time" else design.margins, name)
            if value is None and (name == "crossover" or not self.measured):
                value = np.nan
            if value is not None and not self._is_true(name, value):
                yield "figure", self._wrong(name, value)
        if design.decay_rate is not None and len(self.problem.model.system.A) <= 300:
            rates = [loop.decay_rate for loop in self.loops]
            if not any(within(design.decay_rate, (rate, rate)) for rate in (rates[0], min(rates))):
                yield (
                    "figure",
                    f"decay_rate is given as {design.decay_rate:.4g}, and is {rates[0]:.4g}",
                )
        if self.problem.digital:
            yield from ripple_faults(self, design.ripple, FIGURE)
        if getattr(design, "pid", None) is not None:
            yield from self._pid_faults(*(getattr(design.pid, n) for n in ("kp", "ki", "kd", "tf")))

    def _pid_faults(self, kp, ki, kd, tf):
        omega, dt = self.problem.speed * np.array([0.11, 1.1, 5.1]), self.problem.dt
        s = (np.exp(1j * omega * dt) - 1) / dt if dt else 1j * omega
        K = self.controller.response(omega)[:, 0, -1] * (-1 if self.problem.tracks else 1)
        read = kp + ki / s + kd * s / (tf * s + 1) if kd else (kp + ki / s) / (tf * s + 1)
        if (abs(read - K) > FIGURE * abs(K)).any():
            yield "figure", "the PID gains are not those of the compensator"

    def summary_faults(self, design, summary):
        """The printed figures against the attributes, which `figure_faults` has judged."""
        for name, label in LABELS.items():
            value = getattr(design if name == "settling_time" else design.margins, name)
            line = summary_line(summary, label)
            printed = line and re.match(NUMBER, line)
            if printed and not (value is not None and within(float(printed[0]), (value, value))):
                yield "summary", f"{label} is printed as {line}, and the attribute is {value}"
            if line and not printed and value and np.isfinite(value) and name != "crossover":
                yield "summary", f"{label} is printed as {line}, and the attribute is {value}"
            if printed and value > FLAGGED_ABOVE.get(name, np.inf) * 1.01 and line == printed[0]:
                yield "summary", f"{label} of {line} is not flagged"
        gains = dict(re.findall(rf"(kp|ki|kd|Tf) = ({NUMBER})", summary))
        if gains and self.controller.D.shape[0] == len(self.problem.measured) == 1:
            yield from self._pid_faults(*(float(gains.get(n, 0)) for n in ("kp", "ki", "kd", "Tf")))
        yield from self._remark_faults(summary)
        if not self.problem.model.equations:
            yield from self._largest_error_faults(
                design, summary_line(summary, "Largest error") or ""
            )
            yield from self._steady_control_faults(summary_line(summary, "Steady controls") or "")

    def _remark_faults(self, summary):
        """The first crossing, and the slowest pole."""
        if first := re.search(rf"first passes\s+through\s+1\s+at\s+({NUMBER})", summary):
            crossings = [
                margins.crossings(i, level)[0].min(initial=np.inf)
                for margins in self.margins
                for i in margins.timed
                for level in (0.99, 1, 1.01)
            ]
            if not any(within(float(first[1]), (true, true)) for true in crossings):
                yield "summary", f"the first crossing is {min(crossings):.4g}, not {first[1]}"
        line = summary_line(summary, "Slowest pole") or ""
        if pole := re.search(rf"decays at ({NUMBER})" if self.problem.dt else f"^({NUMBER})", line):
            rates = [loop.decay_rate for loop in self.loops]
            if not within(abs(float(pole[1])), (min(rates), rates[0])):
                yield (
                    "summary",
                    f"the slowest pole decays at {rates[0]:.4g}, and is given as {line}",
                )

    def _largest_error_faults(self, design, line):
        problem = self.problem
        peaks = abs(self.loops[0].motion[2] @ problem.generator[2]).max(axis=0)
        for index, value in re.findall(rf"(\d+)\]? = ({NUMBER})", line):
            peak = peaks[problem.regulated.index(int(index))]
            highest = peak
            if problem.digital:  # the error may peak between two samples
                errors = self.loops[0].motion[2][:, problem.regulated.index(int(index))]
                steps = np.diff(errors[:512] @ problem.generator[2], prepend=0)
                highest += abs(steps).max() + design.ripple[problem.regulated.index(int(index))]
            if not within(abs(float(value)), (peak, highest)):
                yield "summary", f"the largest error is {peak:.4g}, and is given as {line}"

    def _steady_control_faults(self, line):
        """A mean and a swing, which with several tones lies between their RMS and their sum."""
        problem, (S, _, start) = self.problem, self.problem.generator
        if problem.has_ramp:
            return
        moment, _, transients = self.loops[0].motion
        r = len(problem.regulated)
        modes, vectors = np.linalg.eig(S)
        shares = (moment[r:] @ vectors) * np.linalg.solve(vectors, start)
        turn = np.angle(modes) if problem.dt else modes.imag / problem.speed
        tones = np.round(abs(turn), 9)[:, None] == np.unique(np.round(turn[turn > 1e-9], 9))
        amplitudes = 2 * abs((shares * (turn > 0)) @ tones)
        means = shares[:, abs(turn) <= 1e-9].sum(axis=1).real
        printed = re.findall(rf"= ({NUMBER})?\s*(?:± ({NUMBER}))?", line)
        floors = (0.03 if problem.kind == "data" else 1e-4) * abs(transients[:, r:] @ start).max(0)
        for (mean, swing), true, sizes, floor in zip(
            printed, means, amplitudes, floors, strict=False
        ):
            slack = FIGURE * (abs(true) + sizes.sum()) + floor
            least, most = np.linalg.norm(sizes) / np.sqrt(2), sizes.sum()
            if len(sizes) > 1:  # the middle of the range need not be the mean
                slack += most - least
            else:
                least = most
            mean, swing = float(mean or 0), float(swing or 0)
            if abs(mean - true) > slack or not least - slack <= swing <= most + slack:
                yield "summary", f"steady controls {line}, but one is {true:.4g} ± {most:.4g}"
