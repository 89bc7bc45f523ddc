"""The plant's response on many frequencies, from the local models of a record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import EPS, Array, reciprocal
from ..._plants.measured.sweep import comparable_size
from ..._plants.measured.uncertain_lines import SIGNIFICANT, informative
from .local_model import EXACT, LocalModel

# A model is kept while its misfit hides in the noise. That adds about a tenth to its error.
_WITH_BIAS = 1.1
# Below the lowest line of a record the response is extrapolated. It is given only if its standard
# error at 0 is below this share of it, which that of an integrator never is.
_KNOWN_AT_ZERO = 0.1
# A frequency is kept once it has risen, or the response has moved, by these shares.
_RISE, _MOVE = 0.02, 0.06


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
        error = _WITH_BIAS * np.sqrt(variances * _diagonal(spread)[:, None])
        error = np.hypot(error, EXACT * np.abs(gains))
        # Where the divisor is mostly noise, the ratio is the controller's inverse, and seems exact.
        is_driven, weakness = weakness < 1, weakness[:, None, None]
        error = np.where(
            weakness < 1,
            np.minimum(error / (1 - weakness**2).clip(EPS), error + np.abs(gains)),
            error + weakness * np.abs(gains),
        )
        explained = (np.abs(gains) ** 2 - error**2).clip(0) * reciprocal(
            _diagonal(_inverse(power))
        )[..., None, :]
        unexplained = variances / model.noise_weights(places)[:, None, None] ** 2
        coherence = explained * reciprocal(explained + unexplained)
        return cls(2 * np.pi / window.count * places, is_driven, gains, error, coherence)

    @classmethod
    def joined(cls, parts: Sequence["Lines"]) -> "Lines":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, chosen: Array | slice) -> "Lines":
        return Lines(*(each[chosen] for each in self))

    def supported(self, lowest: float) -> "Lines":
        """Without the ends of which nothing is known. `lowest` is the first excited angle."""
        known = comparable_size(_KNOWN_AT_ZERO * np.abs(self.response[0]))
        is_level = self.is_driven[0] and np.all(self.error[0] <= known)
        lines = self if is_level else self.only(self.angles >= lowest)
        (said,) = np.nonzero(informative(lines.response, lines.error).any(axis=(1, 2)))
        if not said.size:
            return lines.only(said)

        def reach(outwards: Lines) -> int:
            """The lines that still bound the response by about the gain on the first."""
            bound = SIGNIFICANT * np.maximum(np.abs(outwards.response[0]), outwards.error[0])
            is_bounded = outwards.is_driven & (outwards.error <= bound).any(axis=(1, 2))
            return int(np.argmin(np.append(is_bounded, False)))

        below, above = lines.only(slice(said[0], None, -1)), lines.only(slice(said[-1], None))
        return lines.only(slice(said[0] + 1 - reach(below), said[-1] + reach(above)))

    def thinned(self, spacing: float) -> "Lines":
        """Enough to follow every turn of the response, and at low frequencies this `spacing`."""
        sizes = np.maximum(np.abs(self.response), SIGNIFICANT * self.error)
        moves = np.abs(np.diff(self.response, axis=0)) * reciprocal(sizes[1:])
        rises = np.diff(np.log(self.angles + spacing / _RISE))
        steps = np.maximum(rises / _RISE, moves.max(axis=(1, 2)) / _MOVE).clip(max=1)
        is_kept = np.append(True, np.diff(np.floor(np.cumsum(steps)), prepend=0) > 0)
        is_kept[-1] = True
        return self.only(is_kept)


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
