"""A problem, and the program that poses it. What is run is exactly what `--show` prints."""

import sys
import types
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .digital import DigitalTruth
from .kinds import KINDS, literal
from .model import Model, Truth
from .steady import open_loop_moment, sampled_generator

HEADER = """\
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import scipy.sparse

import control_moment as cm

Signal = cm.SignalGenerator
"""

STABILIZER = """\
def stabilizer(G):
    n, m, p = G.nstates, G.ninputs, G.noutputs
    lqr = ct.dlqr if G.dt else ct.lqr
    F = lqr(G.A, G.B, np.eye(n), np.eye(m))[0]
    H = lqr(G.A.T, G.C.T, np.eye(n), np.eye(p))[0].T
    return ct.ss(G.A - G.B @ F - H @ (G.C - G.D @ F), H, -F, 0 * G.D.T, G.dt)"""

# The power of the unit of time in each option that has one.
TIME_POWERS = {"settling_time": 1, "crossover": -1, "decay_rate": -1, "gain": -1}


class Code(str):
    """An option's value that is written as it stands."""


@dataclass(frozen=True)
class Problem:
    """`left` is the share of the open-loop moment that `assign_moment` is to leave, on the
    constant and on the tones. `others` holds a kind and a model for each of `other_plants`."""

    name: str
    kind: str
    model: Model
    speed: float
    regulated: tuple
    measured: tuple
    dt: float = 0
    function: str = "regulator"
    reference: tuple = ()
    disturbance: tuple = ()
    left: tuple = (0, 0)
    options: dict = field(default_factory=dict)
    others: tuple = ()
    named: bool = False
    digital: bool = False  # whether the plants are given in continuous time, and `dt` as an option
    with_errors: bool = False  # whether a frequency response comes with standard errors
    spectra: object = None  # the numbers behind the options of random signals

    @cached_property
    def truths(self):
        return [self.truth_of(model) for model in (self.model, *(m for _, m in self.others))]

    def truth_of(self, model):
        if not self.digital:
            return Truth(model, self.dt)
        S, L, _ = replace(self, dt=0).generator
        return DigitalTruth(model, self.dt, S, L[: len(model.loads)])

    @property
    def tracks(self):
        return self.function == "regulator"

    @property
    def robust(self):
        return self.options.get("robust", self.tracks)

    @property
    def has_ramp(self):
        return any(term.shape == "ramp" for term in self.reference + self.disturbance)

    @property
    def band(self):
        """A frequency above which nothing of note is asked of the loop."""
        terms = self.reference + self.disturbance
        return max(5 * self.speed, *(term.omega * term.harmonics for term in terms))

    def with_options(self, without=(), **options):
        kept = {name: value for name, value in self.options.items() if name not in without}
        return replace(self, options=kept | options)

    def rescaled(self, time, inputs, outputs):
        """In other units. Options that mix channels need one factor for all of those channels."""
        options = {
            name: value * time ** TIME_POWERS[name] if name in TIME_POWERS else value
            for name, value in self.options.items()
        }
        if "max_noise_gain" in options:
            options["max_noise_gain"] *= inputs[0] / outputs[0]
        load, reference = inputs[self.model.loads[0]], outputs[self.regulated[0]]
        return replace(
            self,
            model=self.model.rescaled(time, inputs, outputs),
            others=tuple((kind, m.rescaled(time, inputs, outputs)) for kind, m in self.others),
            speed=self.speed / time,
            dt=float(f"{self.dt * time:.12g}"),
            reference=tuple(term.rescaled(time, reference) for term in self.reference),
            disturbance=tuple(term.rescaled(time, load) for term in self.disturbance),
            options=options,
        )

    def _signals(self):
        lines = []
        for name in ("reference", "disturbance"):
            lines.append(f"{name} = {' + '.join(map(str, getattr(self, name))) or None}")
        if not self.tracks and len(self.model.loads) > 1:
            direction = literal(1 / np.arange(1, len(self.model.loads) + 1)[:, None])
            pair = f"disturbance.S, {direction} @ disturbance.L"
            lines.append(f"disturbance = Signal({pair}, disturbance.initial_state)")
        return "\n".join(lines)

    @cached_property
    def generator(self):
        """``S, L, ω(0)`` in the plant's time base, for the disturbances and then the references."""
        names = {}
        exec(HEADER + self._signals(), names)
        loads = len(self.model.loads)
        if not self.tracks:
            return sampled_generator([(names["disturbance"], loads, 1)], self.dt)
        parts = [(names["disturbance"], 1, loads), (names["reference"], 1, len(self.regulated))]
        return sampled_generator(parts, self.dt)

    @cached_property
    def target(self):
        """The moment that the regulated outputs, less their references, are to have."""
        S, L, _ = self.generator
        if self.function != "preserve_moment" and not any(self.left):
            return np.zeros((len(self.regulated), len(S)))
        M_open = open_loop_moment(self, self.truths[0], S, L)
        if self.function == "preserve_moment":
            return M_open
        turning = np.diag(S @ S) < np.diag(S) ** 2
        return M_open * np.where(turning, self.left[1], self.left[0])

    def __str__(self):
        given = replace(self, dt=0, digital=False) if self.digital else self
        lines = [HEADER, KINDS[self.kind](given, self.model, "plant")]
        for i, (kind, model) in enumerate(self.others):
            lines.append(KINDS[kind](given, model, f"other{i}"))
        lines.append(self._signals())
        arguments = (
            ["plant", "reference", "disturbance"] if self.tracks else ["plant", "disturbance"]
        )
        if self.function == "assign_moment":
            arguments.append(literal(self.target) if any(self.left) else "0")
        options, outputs = dict(self.options), tuple(range(len(self.model.system.C)))
        for name, chosen in [("regulated", self.regulated), ("measured", self.measured)]:
            if chosen != outputs:
                options[f"{name}_indices"] = [f"out{i}" if self.named else i for i in chosen]
        if self.digital:
            options["dt"] = self.dt
        if self.others:
            names = ", ".join(f"other{i}" for i in range(len(self.others)))
            options["other_plants"] = Code(f"[{names}]")
        if self.model.equations:
            options["operating_point"] = Code("point")
            if self.model.loads[0]:
                options["disturbance_indices"] = self.model.loads
        if "stabilizer" in options:
            lines.append(STABILIZER)
        for name, value in options.items():
            arguments.append(f"{name}={value if isinstance(value, Code) else repr(value)}")
        return "\n".join([*lines, f"design = cm.{self.function}({', '.join(arguments)})"])

    def prepared(self):
        """A function that makes the design. Its module is importable, as a pickle needs."""
        setup, call = str(self).rsplit("\ndesign = ", 1)
        module = sys.modules["posed"] = types.ModuleType("posed")
        exec(setup, module.__dict__)
        return lambda: eval(call, module.__dict__)
