"""The result of `cancel_tones`, and what can be asked of it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._controller.firmware.tables import Offsets
from .._core.arguments import as_array, as_one_each
from .._core.arrays import frozen
from .._core.display import AxesLike, Summarised, draw
from .._core.errors import MomentError
from .._core.threads import threads_for
from .._loops.margins import Margins
from .._loops.plants import read_like
from .._plants.actuators import Limits, LimitsLike
from .._plants.dense.state_space import PortableStateSpace
from .._plants.evidence import Evidence
from .._plants.model import Model
from .._plants.reading import PlantLike
from .._plants.signal_names import derived_label, fresh_labels
from .check import CheckedBand
from .controller import CancellerBlueprint, CancellerController, own_law
from .law import CancellerLaw
from .plants import like_first
from .simulation import ToneResponse, read_scenario, simulate
from .zeros import Notch


@dataclass(frozen=True)
class Origin:
    """What a canceller was designed from.

    Attributes
    ----------
    model : Model
        `sys` as it was given, before any sampling.
    is_converted : bool
        Whether a continuous compensator was made discrete by Tustin's rule.
    zeros : list of Notch
        The zeros of the plants that weaken the controls at some tone.
    """

    model: Model
    evidence: Evidence
    has_compensator: bool
    is_converted: bool
    zeros: list[Notch]


class ToneCanceller(Summarised):
    """A checked controller for tones that move, from `cancel_tones`.

    Print it for a summary. It can be copied and pickled; a pickle is for passing it between
    processes, not for storage.

    Attributes
    ----------
    band : (float, float)
        In rad/s: the range of the speed with `orders`, and otherwise that of the tones.
    orders : ndarray or None
        The multiples of the measured speed at which the tones lie. None if they are to be found.
    count : int
        The most tones that it cancels at once. With `orders`, it is their number.
    dt : float
        The sampling period at which it runs.

    Examples
    --------
    >>> canceller = cm.cancel_tones(ct.tf(1, [1, 1]), (5, 10), orders=[1], dt=0.05)
    >>> canceller.margins.sensitivity < 2, canceller.settling_time < 10
    (True, True)
    """

    def __init__(self, checked: CheckedBand, origin: Origin) -> None:
        self._checked, self._origin, tones = checked, origin, checked.tones
        self.band, self.count, self.dt = tones.band, tones.count, tones.timebase.dt
        self.orders = None if tones.orders is None else frozen(tones.orders)

    @property
    def margins(self) -> Margins:
        """The worst of each stability margin, over constant speeds in the band and over the plants.

        It has the fields of `MomentAssignment.margins`. The peaks of the sensitivity, of the
        complementary sensitivity and of the noise gain are the greatest in the whole band. The
        other margins are the worst at the speeds of those three peaks, and at seven more across
        the band.
        """
        with self._threads():
            return self._checked.margins

    @property
    def settling_time(self) -> float:
        """The time that a new tone at the outputs takes to fall to 2 % of its peak, for good.

        It is the longest over constant speeds in the band, on `sys` itself, or on a model fitted to
        `sys` if that is frequency data. A `settling_time` that was asked for holds on
        `other_plants` too. With `count` it runs from when the tones are found, and holds for tones
        that are apart by about ``16 / settling_time`` or more.
        """
        with self._threads():
            return float(self._checked.settling_times[0].max())

    @property
    def stability(self) -> str:
        """A few sentences on how far the loop's stability is proved, checked or only simulated."""
        checked, own = self._checked, self._checked.plants[0]
        loops = f"{len(checked.peaks)} {'sets of tones' if self.orders is None else 'speeds'}"
        how = (
            "from a search for the worst"
            if self.orders is None and self.count > 1
            else "refined until the bounds held between them"
        )
        plant = "the model fitted to the data" if own.is_measured else "sys"
        moving = (
            "the finder sees a signal that the controls do not affect, so the loop stays open "
            "whatever it does. That it finds and follows the tones is only simulated, and so is "
            "stability on any other plant while it does"
            if self.orders is None
            else "the loop is proved stable however fast the speed moves, and while it fades. On "
            "any other plant, a speed that moves is only simulated, and so is what is left of a "
            "tone meanwhile"
        )
        constant = f"The frozen loop is stable at {loops}, {how}."
        sentences = [constant, f"If the plant equals {plant}, {moving}.", *checked.evidence]
        return " ".join([*sentences, self._origin.evidence.caveat]).strip()

    def frozen(self, omega: ArrayLike) -> ct.StateSpace:
        """The linear compensator at a constant speed, or once the tones are found.

        Parameters
        ----------
        omega : float or array_like
            In rad/s and within the band: the speed, or with `count` up to that many tones.

        Returns
        -------
        StateSpace
            From the outputs to the controls, with any `compensator` in it. Mind the sign: it is
            connected as ``u = +K y``, so close the loop with ``ct.feedback(G, K, sign=1)``.

        Examples
        --------
        >>> G = ct.tf(1, [1, 1]).sample(0.05)
        >>> K = cm.cancel_tones(G, (5, 10), orders=[1]).frozen(7.0)
        >>> S = ct.feedback(1, ct.ss(G) * K, sign=1)
        >>> bool(abs(S(np.exp(7j * 0.05))) < 1e-9)
        True
        """
        core, tones, signals = self._checked.core, self._checked.tones, self._origin.model.signals
        points = as_array(omega, "omega").ravel() * tones.timebase.period
        if self.orders is not None and len(points) != 1:
            raise MomentError(f"omega must be one speed, but has {len(points)} entries")
        if not 0 < len(set(points)) == len(points) <= self.count:
            raise MomentError(f"omega must be 1 to {self.count} different frequencies")
        if not tones.ends[0] <= points.min() <= points.max() <= tones.ends[1]:
            raise MomentError(
                f"omega must be within the band, {self.band[0]:g} to {self.band[1]:g} rad/s. "
                "Outside it the canceller fades out."
            )
        angles = points * tones.multiples
        K = core.in_users_units(core.frozen(angles, self._checked.schedule(points) + 0 * angles))
        naming = {"inputs": list(signals.outputs), "outputs": signals.control_labels}
        return PortableStateSpace(K.A, K.B, K.C, K.D, dt=self.dt, **naming)

    def controller(
        self,
        limits: LimitsLike = None,
        *,
        control_offset: ArrayLike | None = None,
        output_offset: ArrayLike | None = None,
    ) -> ct.NonlinearIOSystem:
        """The controller to run, with any `compensator` in it.

        While the speed is outside the band, zero, negative or NaN, the canceller's share of the
        controls fades out, and afterwards it comes back as it first did. So it does while another
        reading is NaN or infinite, and the compensator then holds its controls.

        With limits or offsets it starts from its first reading. With limits, it skips a reading
        that jumps by more than the controls could cancel, until later readings confirm it.

        Parameters
        ----------
        limits : (low, high), optional
            Of the controls. Each end is a number, or one for each control; None is no limit, and
            one number alone stands for ``(−high, high)``. The tones are scaled down to fit, and
            nothing winds up.
        control_offset, output_offset : array_like, optional
            The controls and the outputs at which the linear model was taken. The signals and the
            limits are then absolute. A plant from `fit_plant` brings its own.

        Returns
        -------
        NonlinearIOSystem
            Its inputs are the references if there is a `compensator`, the plant's outputs, and
            with `orders` the ``speed`` in rad/s. If the plant has a signal of that name, this one
            is ``speed[0]``. Start it from a state of zero. It has two more methods:
            `bumpless_state`, to switch from manual, and `write_c`, to run it as firmware.

        Examples
        --------
        >>> motor = ct.tf(50, [1, 0], inputs="torque", outputs="rate")
        >>> PI = ct.tf([0.5, 2], [1, 0])
        >>> canceller = cm.cancel_tones(motor, (100, 200), orders=[1], compensator=PI, dt=0.001)
        >>> canceller.controller(limits=3).input_labels
        ['r_rate', 'rate', 'speed']
        """
        signals, evidence = self._origin.model.signals, self._origin.evidence
        controls, outputs = signals.control_labels, list(signals.outputs)
        u = evidence.control_offset if control_offset is None else control_offset
        y = evidence.output_offset if output_offset is None else output_offset
        u, y = as_one_each(u, "control_offset", controls), as_one_each(y, "output_offset", outputs)
        taken = [*signals.inputs, *outputs]
        references = [derived_label(label, "r") for label in outputs] * self._origin.has_compensator
        if set(references) & set(taken):
            references = fresh_labels("r", len(outputs), taken)
        speed = fresh_labels("speed", 1, taken) if "speed" in taken else ["speed"]
        law = CancellerLaw(
            self._checked.core,
            self._checked.schedule,
            Offsets(np.resize(y, len(references + outputs)), u, y),
            Limits.read(limits, "limits", len(controls)),
        )
        inputs = references + outputs + speed * (self.orders is not None)
        naming = {"inputs": inputs, "outputs": controls, "states": law.order, "dt": self.dt}
        return CancellerController(law, CancellerBlueprint(law, self), naming)

    def response(
        self,
        timepts: ArrayLike,
        omega: ArrayLike,
        amplitudes: ArrayLike = 1.0,
        *,
        noise: ArrayLike = 0.0,
        reference: ArrayLike | None = None,
        controller: ct.NonlinearIOSystem | None = None,
        plant: PlantLike | None = None,
    ) -> ToneResponse:
        """Simulate the loop from rest, with tones that add to the outputs.

        Parameters
        ----------
        timepts : float or array_like
            The last time, or the rising times at which `omega` and `reference` are given. Those
            are joined by lines. The result has every sample from 0 to the last time.
        omega : array_like or callable
            In rad/s. With `orders`, the speed: a number, a value for each time, or a function of
            time. NaN is a reading that is lost, while the tones go on. With `count`, one of those
            for each tone, in a list; there may be more or fewer tones than `count`. Beside a last
            time alone, the values of a speed or of one tone are spread evenly up to it.
        amplitudes : array_like, optional
            One for all, one for each tone, or a row for each tone with one for each output. A tone
            is the imaginary part of ``amplitude * exp(jθ)``, so a complex one has a phase.
        noise : float or array_like, optional
            The RMS of white noise on each sensor. It is the same on every call.
        reference : array_like, optional
            With a `compensator`: a number, or a row for each output with a value for each time.
        controller : NonlinearIOSystem, optional
            A result of `controller`, as with limits. With offsets the signals are absolute.
        plant : LTI, Plant, DelayPlant or FrequencyResponseData, optional
            To simulate instead of `sys`. For measurements, a model fitted to them is simulated.

        Returns
        -------
        TimeResponseData
            Its outputs are the plant's, without the noise, and its inputs the controls. It also
            has `uncontrolled`, the outputs without the canceller; `frequencies`, those of the
            tones; and `tracked`, those that were being cancelled, with NaN where there was none.
            `plot` draws all of these.

        Examples
        --------
        >>> canceller = cm.cancel_tones(ct.tf(1, [0.01, 1]), (200, 600), count=1, dt=0.001)
        >>> run = canceller.response(1.2, [[404, 410]])  # one tone that drifts
        >>> round(float(run.tracked[0, -1]))
        410
        """
        K, checked = self.controller() if controller is None else controller, self._checked
        law = own_law(K, checked.tones, checked.core)
        own = checked.plants[0]
        if plant is not None:
            own = like_first(read_like(plant, "plant", self._origin.model), "plant", own)
        scenario = read_scenario(law, timepts, omega, amplitudes, noise, reference)
        with self._threads():
            return simulate(law, own, scenario)

    def plot_band(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw the peak sensitivities, the noise gain and the settling time over the band.

        The first axes show the peaks of the sensitivity and of the complementary sensitivity. Each
        curve is the worst over the plants. Bounds that were asked for are dashed.

        Parameters
        ----------
        ax : array of Axes, optional
            Three axes to draw on.
        title : str, optional
            The title of the figure.

        Returns
        -------
        ControlPlot
        """
        with self._threads():
            return draw(self, "band", ax=ax, title=title)

    def _threads(self) -> AbstractContextManager[None]:
        return threads_for(self._origin.model.order)
