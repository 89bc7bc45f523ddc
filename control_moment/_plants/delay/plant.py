"""A plant with dead time, ``G_ij(s) exp(−s delay_ij)``."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..._core.arguments import Indices, as_array, as_called, as_matrix, as_positive, as_timebase
from ..._core.arrays import Array
from ..._core.errors import MomentError
from ..._core.timebase import TimeBase
from ..._core.tolerances import NEGLIGIBLE
from ..dense.model import DenseModel
from ..dense.plant import Plant
from ..dense.state_space import LinearSystem
from ..sampled.hold import Hold
from ..sampled.states import SampledStates


class DelayPlant:
    """The plant ``G_ij(s) exp(−s delay_ij)``, with a dead time from each input to each output.

    Moments, stability and simulations use the delays themselves, and no approximation of them.
    It is not a `control.StateSpace`, whose operations would drop the delays.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or Plant
        `G`, the plant without its delays. A `Plant` keeps its split of the inputs.
    delay : float or (outputs, inputs) array_like
        Not negative, and in the plant's unit of time. For a discrete `sys`, whole multiples of
        the sampling period, or numbers of samples if ``dt=True``.
    control_indices, disturbance_indices : list of int or str, slice or int, optional
        Split the inputs, as in `Plant`. By default the disturbances enter with the controls.

    Attributes
    ----------
    sys : Plant
        A copy of `G`.
    delay : (outputs, inputs) ndarray
        The dead time of each entry.
    control_indices, disturbance_indices : list of int
        The positions of the controls and of the disturbances among the inputs.
    dt, name, input_labels, output_labels, ninputs, noutputs
        Those of `sys`.

    Examples
    --------
    A delay of 1 puts the response to a ramp one more unit of time behind:

    >>> oven = cm.DelayPlant(ct.tf(3, [4, 1]), 1.0)
    >>> cm.moment(oven, cm.SignalGenerator.ramp())
    array([[  3., -15.]])
    """

    def __init__(
        self,
        sys: LinearSystem,
        delay: ArrayLike,
        *,
        control_indices: Indices = None,
        disturbance_indices: Indices = None,
    ) -> None:
        if isinstance(sys, DelayPlant):
            raise TypeError("sys has delays already. Pass sys.sys, and add sys.delay to delay.")
        self.sys = Plant(
            sys, control_indices=control_indices, disturbance_indices=disturbance_indices
        )
        self.delay = as_delays(delay, self.sys.D.shape, as_timebase(self.dt))

    @property
    def dt(self) -> float | bool:
        """The time base: 0, a sampling period, or True."""
        return self.sys.dt

    @property
    def name(self) -> str:
        """The system's name."""
        return self.sys.name

    @property
    def input_labels(self) -> list[str]:
        """The names of the controls and disturbances."""
        return self.sys.input_labels

    @property
    def output_labels(self) -> list[str]:
        """The names of the outputs."""
        return self.sys.output_labels

    @property
    def ninputs(self) -> int:
        """The number of controls and separate disturbances."""
        return self.sys.ninputs

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return self.sys.noutputs

    @property
    def control_indices(self) -> list[int]:
        """The positions of the controls among the inputs."""
        return list(self.sys.control_indices)

    @property
    def disturbance_indices(self) -> list[int]:
        """The positions of the disturbances among the inputs."""
        return list(self.sys.disturbance_indices)

    def sample(self, Ts: float) -> Plant:
        """The discrete plant behind a zero-order hold of period `Ts`, exact for any delays.

        The result is a `Plant`, and so a `control.StateSpace`, in which each output has a state
        for every period of its longest delay. All inputs are held, the disturbances too. To design
        against disturbances that move between the samples, pass ``dt=`` to the design instead.

        Examples
        --------
        Of a step that arrives a quarter of a period late, an integrator sees three quarters:

        >>> sampled = cm.DelayPlant(ct.tf(1, [1, 0]), 0.25).sample(1.0)
        >>> ct.step_response(sampled, 3).y.ravel()
        array([0.  , 0.75, 1.75, 2.75])
        """
        if self.dt:
            raise MomentError(f"the plant is already discrete ({as_timebase(self.dt)})")
        if isinstance(Ts, bool):
            raise MomentError(f"Ts must be the sampling period, such as 0.01, and not {Ts}")
        model, delay = (
            DenseModel.read(self.sys),
            as_delays(self.delay, self.sys.D.shape, TimeBase()),
        )
        hold = Hold.of_all(as_positive(Ts, "Ts"), len(self.disturbance_indices))
        return SampledStates(model, delay, hold).system

    def __call__(self, x: ArrayLike) -> Array | complex:
        """The transfer function from all inputs, at the complex points `x`.

        As in python-control, the shape is (outputs, inputs, points), and that of `x` for a plant
        with one input and one output.

        Examples
        --------
        >>> cm.DelayPlant(ct.tf(2, 1), np.pi)([0, 1j]).real
        array([ 2., -2.])
        """
        points, model = as_array(x, "x", allow_complex=True), DenseModel.read(self.sys)
        lags = np.exp(-np.multiply.outer(model.timebase.exponents(points.ravel()), self.delay))
        gains = [model.expand(complex(point), 1).coefficients[0] for point in points.flat]
        return as_called(np.reshape(gains, lags.shape) * lags, points)

    def __repr__(self) -> str:
        low, high = self.delay.min(), self.delay.max()
        delays = f"delay {low:g}" if low == high else f"delays {low:g} to {high:g}"
        return (
            f"<DelayPlant {self.name}: {self.input_labels} -> {self.output_labels}, {delays}, "
            f"{as_timebase(self.dt)}>"
        )


def as_delays(value: ArrayLike, shape: tuple[int, int], timebase: TimeBase) -> Array:
    """A new array with the delay of each entry."""
    delay = as_array(value, "delay")
    if delay.ndim:
        delay = as_matrix(delay, "delay", *shape, "a row for each output, a column for each input")
    if (delay < 0).any():
        raise MomentError(f"delay must not be negative, but has the value {delay.min():g}")
    if timebase.discrete:
        samples = delay / timebase.period
        if (broken := np.abs(samples - np.rint(samples)) > NEGLIGIBLE * samples).any():
            raise MomentError(
                f"sys is in discrete time, so delay must be a whole number of samples of "
                f"{timebase.period:g}, and {delay[broken].flat[0]:g} is not. Round it, or give sys "
                "in continuous time."
            )
        delay = np.rint(samples) * timebase.period
    return np.full(shape, delay)
