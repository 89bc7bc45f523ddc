"""The size of an error in a moment, relative to the uncontrolled response and free of units."""

from collections.abc import Sequence

import numpy as np

from .._core.arrays import Array, norm
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.balance import balance_matrix, equilibrate
from .._linalg.modes import Mode, assemble, decoupled_blocks
from .._plants.model import ModeResponse

# A signal that the outputs barely show still moves the states, and their rounding errors do
# show. So no response counts as less than this fraction of what the states could produce.
_FLOOR = 1e-3


def output_weights(responses: Sequence[ModeResponse]) -> Array:
    """Factors that take the units out of the outputs."""
    return equilibrate(np.sum([response.gain_bound for response in responses], axis=0))[0]


class MomentNorm:
    """Measures an error against the uncontrolled response, or the target if that is larger.

    It takes the worse of two measures. One is the Frobenius norm in the user's units. The other
    is free of units and treats each independent signal of the generator on its own, so that an
    output in metres cannot hide behind one in volts, nor a weak tone behind a strong one.
    """

    def __init__(
        self,
        S: Array,
        modes: Sequence[Mode],
        responses: Sequence[ModeResponse],
        outputs: list[int],
        target: Array,
    ) -> None:
        pairs = list(zip(modes, responses, strict=True))
        uncontrolled = assemble(modes, [response.moment[outputs] for response in responses])
        noise = sum(
            MODEL_ROUNDING * at.moment_size[outputs] @ np.abs(mode.left) for mode, at in pairs
        )
        gain_bound = np.sum([at.moment_bound[outputs] @ np.abs(mode.left) for mode, at in pairs], 0)

        self._units = output_weights(responses)[outputs, None] * balance_matrix(S)[1]
        blocks = decoupled_blocks(S)
        self._block_of = np.zeros(len(S), int)
        for number, states in enumerate(blocks):
            self._block_of[states] = number
        sizes = [
            self._block_norms(matrix) for matrix in (uncontrolled, target, _FLOOR * gain_bound)
        ]
        self._block_sizes = np.max(sizes, axis=0)
        # A signal that enters nowhere leaves only the rounding errors of the others.
        self._block_sizes[self._block_sizes == 0] = self._block_sizes.max() or 1.0

        # An output that does not respond has no size in the user's units to be compared with.
        self._responding = (np.maximum(np.abs(uncontrolled), np.abs(target)) > noise).any(axis=1)
        self._size = max(norm(uncontrolled[self._responding]), norm(target[self._responding]))

    def __call__(self, error: Array) -> float:
        plain = norm(error[self._responding]) / self._size if self._size else 0.0
        return float(np.append(self._block_norms(error) / self._block_sizes, plain).max())

    @property
    def boosts(self) -> Array:
        """A factor for each state of the generator, which keeps a signal in tiny units in sight.

        Without it, the transient of that signal would pass for a rounding error of the others.
        """
        lifted = _FLOOR**2 * self._block_sizes.max() / self._block_sizes
        return np.maximum(lifted, 1.0)[self._block_of]

    def _block_norms(self, matrix: Array) -> Array:
        squares = np.sum(np.abs(matrix * self._units) ** 2, axis=0)
        return np.sqrt(np.bincount(self._block_of, squares))
