"""The plant's response on many frequencies, from the local models of a record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._core.tolerances import TINY
from ..._plants.measured.sweep import comparable_size
from ..._plants.measured.uncertain_lines import SIGNIFICANT
from .local_model import LocalModel

# Below the lowest line of a record the response is extrapolated. It is given only if its standard
# error at 0 is below this share of it, which that of an integrator never is.
_KNOWN_AT_ZERO = 0.1
# A frequency is kept once it has risen, or the response has moved, by these shares.
_RISE, _MOVE = 0.02, 0.06
# An alias falls like one of these powers of the frequency, or faster.
_ROLL_OFF = 1, 2
_ALIASES = np.array([-4, -3, -2, -1, 1, 2, 3, 4])


class Lines(NamedTuple):
    """The last three have the shape (frequencies, outputs, inputs).

    Attributes
    ----------
    angles : ndarray
        The frequencies, in radians per sample.
    is_driven : ndarray
        False where the references do not show in the inputs, so that nothing is known.
    """

    angles: Array
    is_driven: Array
    response: Array
    error: Array
    coherence: Array

    @classmethod
    def of(cls, model: LocalModel, places: Array, outputs: int) -> "Lines":
        """The model's signals are so many `outputs`, and in a closed loop then the inputs."""
        (gains, spread), noise, window = model.at(places), model.noise, model.window
        driving = window.excitation[window.is_excited]
        power = driving.conj().T @ driving / len(driving)
        is_closed, weakness = len(noise) > outputs, np.zeros(len(places))
        if is_closed:
            # The response is that from the references to the outputs over that to the inputs.
            to_inputs, of_inputs = gains[:, outputs:], noise[outputs:, outputs:]
            informed = _inverse(spread.conj()) @ _adjoint(to_inputs)
            spread = _inverse(to_inputs @ informed)
            gains = gains[:, :outputs] @ informed @ spread
            weakness = SIGNIFICANT * np.sqrt(np.einsum("ij,fji->f", of_inputs, spread).real.clip(0))
            power = to_inputs @ power.conj() @ _adjoint(to_inputs)
        # What is left of each output once the inputs are accounted for.
        left = np.broadcast_to(np.eye(outputs), (len(places), outputs, outputs))
        left = np.concatenate([left, -gains], axis=2) if is_closed else left
        variances = np.sum(left @ noise * left.conj(), axis=2).real.clip(0)[:, :, None]
        error = np.sqrt(variances * _diagonal(spread)[:, None])
        # Where the divisor is mostly noise, the ratio is the controller's inverse, and seems exact.
        is_driven, weakness = weakness < 1, weakness[:, None, None]
        error = np.where(
            weakness < 1,
            np.minimum(error / (1 - weakness**2).clip(TINY), error + np.abs(gains)),
            error + weakness * np.abs(gains),
        )
        explained = np.abs(gains) ** 2 * reciprocal(_diagonal(_inverse(power)))[..., None, :]
        unexplained = variances / model.noise_weights(places)[:, None, None] ** 2
        coherence = explained * reciprocal(explained + unexplained) * is_driven[:, None, None]
        return cls(2 * np.pi / window.count * places, is_driven, gains, error, coherence)

    @classmethod
    def joined(cls, parts: Sequence["Lines"]) -> "Lines":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, chosen: Array | slice) -> "Lines":
        return Lines(*(each[chosen] for each in self))

    def supported(self, lowest: float) -> "Lines":
        """Without the ends that nothing drives, or a guess below the `lowest` excited angle."""
        is_kept, known = self.is_driven.copy(), _KNOWN_AT_ZERO * np.abs(self.response[0])
        if not is_kept[0] or np.any(self.error[0] > comparable_size(known)):
            is_kept &= self.angles >= lowest
        (kept,) = np.nonzero(is_kept)
        return self.only(slice(kept[0], kept[-1] + 1) if kept.size else slice(0))

    def thinned(self, spacing: float) -> "Lines":
        """Enough to follow every turn of the response, and at low frequencies this `spacing`."""
        sizes = np.maximum(np.abs(self.response), SIGNIFICANT * self.error)
        moves = np.abs(np.diff(self.response, axis=0)) * reciprocal(sizes[1:])
        rises = np.diff(np.log(self.angles + spacing / _RISE))
        steps = np.maximum(rises / _RISE, moves.max(axis=(1, 2)) / _MOVE).clip(max=1)
        is_kept = np.append(True, np.diff(np.floor(np.cumsum(steps)), prepend=0) > 0)
        is_kept[-1] = True
        return self.only(is_kept)

    def without_hold(self) -> "Lines":
        """The response of the continuous plant, from that between the samples.

        The samples also hold the aliases of what lies above the Nyquist frequency. Their phase is
        not known, so they join the error.
        """
        hold = (np.exp(-0.5j * self.angles) * np.sinc(self.angles / (2 * np.pi)))[:, None, None]
        response, error = self.response / hold, self.error / np.abs(hold)
        beyond = np.abs(np.add.outer(self.angles, 2 * np.pi * _ALIASES)) / np.pi
        for i, j in np.ndindex(response.shape[1:]):
            gain, power = _gain_at_nyquist(self.angles, np.abs(response[:, i, j]), error[:, i, j])
            aliases = gain * self.angles / np.pi * np.linalg.norm(beyond ** (-power - 1), axis=1)
            error[:, i, j] = np.hypot(error[:, i, j], aliases)
        return self._replace(response=response, error=error)


def _gain_at_nyquist(angles: Array, gains: Array, errors: Array) -> tuple[float, float]:
    """That of an entry's asymptote, and the power with which it falls."""
    is_known = (gains > SIGNIFICANT * errors) & (angles > 0)
    if not is_known.any():
        return 0.0, _ROLL_OFF[0]
    x, known = angles[is_known] / np.pi, gains[is_known]
    is_last, is_before = x > x[-1] / 2, (x > x[-1] / 4) & (x <= x[-1] / 2)
    power = float(_ROLL_OFF[0])
    if is_before.any():
        fall = np.median(known[is_before]) / np.median(known[is_last])
        power = float(np.clip(np.log2(fall), *_ROLL_OFF))
    return float(np.median((known * x**power)[is_last])), power


def _adjoint(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2).conj()


def _diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1).real.clip(0)


def _inverse(matrices: Array) -> Array:
    """Of covariances, in any units. A direction that is lost in rounding comes out vast."""
    units = reciprocal(np.sqrt(_diagonal(matrices)))
    units = units[..., None] * units[..., None, :]
    ridge = 1e-14 * np.eye(matrices.shape[-1])
    return np.asarray(np.linalg.inv(matrices * units + ridge) * units)
