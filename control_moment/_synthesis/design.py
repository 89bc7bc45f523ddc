"""The result of a design, and what can be asked of it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import control as ct
from numpy.typing import ArrayLike

from .._analysis.problem import Problem
from .._display import AxesLike, Summarised, draw
from .._evaluation.check import Checked
from .._evaluation.response import MomentResponse, Tracking, read_times, simulate
from .._linalg.feedback import sensitivity_system
from .._linalg.frequency import peak_gain
from .._models.reading import PlantLike
from .._runner import SERIAL
from .generator_copies import robustness


class MomentAssignment(Summarised):
    """A checked design, from `assign_moment`, `preserve_moment` or `regulator`.

    Print it for a summary. It can be copied and pickled; a pickle is for passing it between
    processes, not for storage.

    Attributes
    ----------
    compensator : Compensator
        From the measured outputs to the controls, connected as ``u = +K y``.
    closed_loop : LinearICSystem, SparsePlant, FrequencyResponseData or None
        From the disturbance inputs to the regulated outputs; None for an `EstimatedPlant`.
    plant : Plant, SparsePlant, FrequencyResponseData or EstimatedPlant
        For a `regulator`, the plant from controls, disturbances and references to ``r − y``.
    generator : SignalGenerator
        In the plant's time base.
    M_open : (p, ν) ndarray or None
        The moment without control; None if the plant shares an eigenvalue with `S`.
    M_des, M_cl : (p, ν) ndarray
        The target, and the moment computed from the closed loop.
    M_c : (m, ν) ndarray
        The moment of the controls in that loop.
    moment_error : float
        The size of ``M_cl − M_des``, relative to the uncontrolled response.
    poles : ndarray or None
        Those of the loop. For a large sparse plant only the slowest; None for measurements.
    stability : str
        How stability was established, and what was assumed.
    robust_modes, nominal_modes : tuple of complex
        The generator's modes whose target holds when the plant changes, and those whose target
        holds for this plant only. One of each conjugate pair is listed.
    method : str
    gain : float or None
        That of ``method='low_gain'``.

    Examples
    --------
    >>> design = cm.assign_moment(*cm.examples.himat(), decay_rate=0.5)
    >>> design.M_cl.round(9) + 0
    array([[0. , 0.1, 0. ],
           [0. , 0. , 0.1]])
    >>> design.compensator.nstates, design.decay_rate >= 0.5
    (9, True)
    """

    def __init__(
        self,
        plant: PlantLike,
        problem: Problem,
        checked: Checked,
        method: str,
        tracking: Tracking | None,
    ) -> None:
        self.plant, self.generator, self.method = plant, problem.generator, method
        self.compensator, self._loop = checked.compensator, checked.loop
        self.closed_loop = checked.loop.system
        self.M_open, self.M_des = problem.reachable.M_open, problem.M_des.copy()
        self.M_cl, self.M_c, self.moment_error = checked.M_cl, checked.M_c, checked.moment_error
        self.poles, self.stability = checked.poles, checked.stability
        self.gain = checked.candidate.gain
        self._output_weights = problem.reachable.output_weights[problem.regulated]
        robust = robustness(problem)
        self.robust_modes = tuple(mode for mode in robust if robust[mode])
        self.nominal_modes = tuple(mode for mode in robust if not robust[mode])
        # An executor cannot be pickled, and nothing that is left to compute needs one.
        self._problem = replace(problem, runner=SERIAL)
        self._tracking, self._known_peak = tracking, checked.candidate.peak_sensitivity

    @property
    def decay_rate(self) -> float | None:
        """How fast the slowest pole decays, per unit of time; None if the poles are not known."""
        return None if self.poles is None else self._problem.model.timebase.decay_rate(self.poles)

    @cached_property
    def settling_time(self) -> float | None:
        """When the transient of the regulated outputs stays within 2 % of its peak.

        The loop starts from rest, and the figure is that of the generator's worst state. For a
        sparse plant it is the time in which the slowest pole decays to 2 %, and for
        measurements None.
        """
        return self._loop.settling_time(self.generator, self._output_weights, self.decay_rate)

    @cached_property
    def peak_sensitivity(self) -> float | None:
        """The peak over frequency of the sensitivity ``‖(I − G K)⁻¹‖``. Up to 2 is a sound margin.

        With more measurements than controls it is that of ``(I − K G)⁻¹``. It is in the user's
        units, so channels of very different size inflate it. None for an `EstimatedPlant`.
        """
        model = self._problem.dense_model
        if not model or self.poles is None:
            return self._known_peak
        plant = model.control_part(self._problem.measured)
        return peak_gain(
            sensitivity_system(plant, self._loop.compensator), self.poles, model.timebase
        )

    def response(
        self,
        timepts: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        *,
        plant_state: ArrayLike | None = None,
    ) -> MomentResponse:
        """Simulate the loop from time 0.

        The generator is part of the state, so there is no error from interpolating its signal.
        A large sparse loop is simulated through Krylov models, which grow until two in a row
        agree to 1e-6.

        Parameters
        ----------
        timepts : array_like or float, optional
            The times, in any spacing, or the final time. By default long enough to settle.
        initial_state : (ν,) array_like, optional
            That of the generator; by default its own.
        plant_state : (n,) array_like, optional
            That of the plant; zero by default. The compensator starts at rest.

        Returns
        -------
        TimeResponseData
            `outputs` are the regulated outputs and `inputs` the controls. `steady_state` is what
            the outputs settle to, which for a `regulator` is the reference, and `disturbance` is
            the generator's signal. `plot()` draws the outputs against the steady state, and the
            controls.

        Examples
        --------
        >>> design = cm.assign_moment(*cm.examples.himat(), decay_rate=0.5)
        >>> response = design.response(40)
        >>> bool(np.allclose(response.outputs[:, -1], response.steady_state[:, -1]))
        True
        """
        times = read_times(timepts, self._problem, lambda: self.settling_time or 0.0)
        return simulate(
            self._problem, self._loop, times, initial_state, plant_state, self._tracking
        )

    def plot_amplitudes(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw each output's open-loop, desired and achieved amplitude on each generator mode.

        The amplitudes are those that the generator's initial state excites. `ax` holds one axes
        for each regulated output.

        Examples
        --------
        >>> cm.assign_moment(*cm.examples.himat()).plot_amplitudes().axes.shape
        (2, 1)
        """
        return draw(self, "amplitudes", ax=ax, title=title)

    def plot_poles(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw the poles and zeros of the plant, the poles of the loop and the generator's modes.

        Examples
        --------
        >>> cm.assign_moment(*cm.examples.himat()).plot_poles().axes.shape
        (1, 1)
        """
        return draw(self, "poles", ax=ax, title=title)

    def __getstate__(self) -> dict[str, Any]:
        # The loop closes itself again, since not every kind of closed loop can be pickled.
        return {key: value for key, value in vars(self).items() if key != "closed_loop"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.closed_loop = self._loop.system
