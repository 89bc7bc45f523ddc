"""How far a loop's sensitivities may be off, if each entry of its plant may be off by a radius.

An error Δ of the plant multiplies `S` and ``K S`` by ``inv(I − Δ K S)``. Entry by entry, that
factor is within ``inv(I − E) − I`` of `I`, where ``E = radii |K S|``. So the bounds need no units.
With one loop they are exact for `S` and ``K S``.
"""

from functools import cached_property

import numpy as np

from .._core.arrays import Array, reciprocal

# From a spectral radius of 1 on, an error could make the loop unstable, and no bound holds. The
# test of stability refuses such a loop. Here the bounds stay large but finite.
_MOST_RADIUS = 0.99


class Deviations:
    """From the responses `S`, ``K S`` and the `radii` of `G`, with the frequencies first."""

    def __init__(self, S: Array, noise: Array, radii: Array) -> None:
        # With more sensors than controls the factor is on the left, and so all is transposed.
        self._is_transposed = radii.shape[1] > radii.shape[2]
        self._S, self._noise, self._radii = map(self._turned, (S, noise, radii))
        self._E = self._radii @ np.abs(self._noise)

    @cached_property
    def of_S(self) -> Array:
        """The most by which each entry of `S`, and so of `T`, may be off."""
        return self._turned(np.abs(self._S) @ self._change)

    @cached_property
    def of_noise(self) -> Array:
        """The same for ``K S``."""
        return self._turned(np.abs(self._noise) @ self._change)

    @cached_property
    def of_loop_gains(self) -> Array:
        """(frequencies, channels): the uncertain share of each loop gain, to first order."""
        S, off = (each.diagonal(axis1=1, axis2=2) for each in (self._S, np.abs(self._S) @ self._E))
        return np.asarray((off * reciprocal(np.abs(S * (1 - S)))).clip(max=_MOST_RADIUS))

    def slopes(self, at: Array, weights: Array, *, of_noise: bool) -> tuple[Array, Array]:
        """For a weighted sum of the entries of `of_S` or `of_noise`, at some of the frequencies.

        It changes by the real part of ``Σ first · dM + Σ second · d(K S)``, where `M` is the
        function itself.
        """
        own, noise, change = (
            (self._noise if of_noise else self._S)[at],
            self._noise[at],
            self._change[at],
        )
        weights, factor = self._turned(weights), change + np.eye(change.shape[1])
        first = weights @ change.mT
        second = (np.abs(own) @ factor @ self._radii[at]).mT @ weights @ factor.mT
        return self._turned(first * np.sign(own).conj()), self._turned(
            second * np.sign(noise).conj()
        )

    @cached_property
    def _change(self) -> Array:
        E = self._E
        radius = E[:, 0] if E.shape[1] == 1 else np.abs(np.linalg.eigvals(E))
        E = E * (_MOST_RADIUS / radius.max(axis=1).clip(_MOST_RADIUS))[:, None, None]
        return E / (1 - E) if E.shape[1] == 1 else np.linalg.solve(np.eye(E.shape[1]) - E, E)

    def _turned(self, matrices: Array) -> Array:
        return matrices.mT if self._is_transposed else matrices
