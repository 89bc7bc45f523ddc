"""Loops around frequency data, judged by the Nyquist criterion.

The plant must be stable, but for the integrators that the data show.
The data decide only if the loop has rolled off where they end, and if no error of the
interpolation between them could change the verdict (the small-gain theorem).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._core.errors import MomentError
from ..._core.tolerances import NEGLIGIBLE
from ..._linalg.balance import equilibrate
from ..._linalg.frequency import Realization
from ..._linalg.modes import Mode
from ..._linalg.rational_fit import fit_response
from ..closed_loop import UnstableLoop
from ..dense.model import DenseModel
from ..feedback import steady_loop
from ..frequency_grid import OFF, logarithmic, merge
from ..frequency_model import FrequencyModel
from ..nyquist import log_characteristic, phase_change
from .integrating import rate_variable
from .model import MeasuredModel
from .uncertain_lines import COVERED

# The loop must have rolled off to this gain where the measurements end.
_EDGE_GAIN = 0.5
# It must stay so up to this multiple of the end of an estimate, if the plant falls like a lag.
_BEYOND = 100.0
# A frequency is left out of a grid if the response has moved by less than this since the last.
_SMOOTH = 0.3
# Around integrators, the phase is followed from this share of the lowest frequency.
_NEARLY_ZERO = 1e-5
# A model is fitted to about so many frequencies at most.
_MOST_FITTED = 600


class MeasuredResponse(FrequencyModel):
    def __init__(self, model: MeasuredModel, modes: Sequence[Mode]) -> None:
        super().__init__(model.signals, model.timebase)
        model.require_consistent()
        eigenvalues = np.array([mode.eigenvalue for mode in modes])
        self._model, self._tones = model, np.abs(model.timebase.exponents(eigenvalues).imag)
        levels = model.timebase.steady in eigenvalues or model.sweep.limit
        self._sweep = model.from_zero if levels and not model.integrating else model.sweep

    @property
    def band(self) -> tuple[float, float]:
        low, high = self._sweep.omega[[0, -1]]
        return 0.0 if self._model.integrating else low, min(high, super().band[1])

    @cached_property
    def units(self) -> tuple[Array, Array]:
        rows, columns = equilibrate(
            np.abs(self._model.response[:, :, self.signals.controls]).max(axis=0)
        )
        return columns, 1 / rows

    def response(self, omega: Array) -> Array:
        return self._sweep(omega)

    def uncertainty(self, omega: Array) -> Array | None:
        if self._model.error is None:
            return None
        return COVERED * self._sweep.standard_error(omega)[:, :, self.signals.controls]

    def samples(self) -> Array:
        return self._sweep.omega[self._sweep.omega > 0]

    def rational(self, bandwidth: float) -> DenseModel | None:
        return self._model.stand_in

    @property
    def is_stable(self) -> bool:
        return not self._model.integrating

    def without_dead_time(self) -> None:
        """The zeros of the stand-in may only imitate a delay."""

    def frequencies(self) -> Array:
        omega = self.samples()
        # Where the response is continued below the band, two more show its slope there.
        below = omega[:1] / [100, 10] if omega.size and not self.band[0] else np.zeros(0)
        return np.append(below, omega)

    def resonances(self) -> Array:
        """Enough of the measured frequencies to follow every turn of the response."""
        (inputs, outputs), omega = self.units, self._model.sweep.omega
        G = self._model.sweep.response[:, :, self.signals.controls] * inputs / outputs[:, None]
        sizes = np.abs(G).max(axis=(1, 2))
        moves = np.abs(np.diff(G, axis=0)).max(axis=(1, 2)) * reciprocal(
            np.maximum(sizes[1:], sizes[:-1])
        )
        if (radii := self.uncertainty(omega)) is not None:
            changes = np.abs(np.diff(radii * inputs / outputs[:, None], axis=0)).max(axis=(1, 2))
            moves += changes * reciprocal(np.maximum(sizes[1:], sizes[:-1]))
        # A tone is often measured exactly, and there the compensator has a pole.
        return OFF * omega[1:][np.diff(np.cumsum(moves) // _SMOOTH, prepend=0) > 0]

    def approximation(self, bandwidth: float) -> DenseModel:
        return self._model.stand_in or self._fitted

    @cached_property
    def _fitted(self) -> DenseModel:
        omega, units = self.samples().clip(*self.band), self.units[1][:, None]
        if len(omega) > _MOST_FITTED:  # evenly among the samples, and evenly in the logarithm
            logarithmic_part = np.geomspace(omega[0], omega[-1], _MOST_FITTED // 3)
            omega = merge(omega[:: 3 * len(omega) // (2 * _MOST_FITTED) + 1], logarithmic_part)
        A, B, C, D = fit_response(omega, self.response(omega) / units, self.timebase).matrices
        return DenseModel(A, B, units * C, units * D, self.signals, self.timebase)

    def confirms_stability(self, K: Realization, measured: list[int]) -> bool:
        try:
            self._require_stable(K, measured)
        except MomentError:  # unstable, or the data cannot tell; `certified` says which
            return False
        return True

    def certified(self, K: Realization, measured: list[int]) -> tuple[FrequencyModel, str]:
        self._require_stable(K, measured)
        model, (low, high) = self._model, self._model.omega[[0, -1]]
        words = (
            f"The loop meets the Nyquist criterion on the {len(model.omega)} measured frequencies"
        )
        if (count := len(model.sweep.omega)) < len(model.omega):
            words += f", averaged to {count} where only noise sets them apart"
        if model.integrating:
            integrators = model.integrating.integrators
            words += (
                f". The response falls like {integrators} at {low:.4g} rad/s, and is assumed to do "
                "so down to 0. This also assumes a plant that is otherwise stable, a grid fine "
                f"enough to show every resonance, and no rise above {high:.4g} rad/s."
            )
        else:
            words += (
                ". This assumes a stable plant, a grid fine enough to show every resonance, and a "
                f"response that does not rise outside the measured band, {low:.4g} to {high:.4g} "
                "rad/s."
            )
        if model.error is not None:
            words += (
                " The loop stays stable, and within the peaks and the noise gain that are given, "
                "for every response within two standard errors."
            )
        if self._sweep is not model.sweep:
            words += (
                f" The gain at 0 is extrapolated: the response has levelled off at {low:.4g} "
                "rad/s, and is assumed to stay level below."
            )
        if error := max(map(model.interpolation_error, self._tones[self._tones > 0]), default=0.0):
            words += (
                f" The gain at a tone is interpolated, with a relative error of about {error:.0e}."
            )
        return self, f"{words} {model.remarks.left_out}".strip()

    def _require_stable(self, K: Realization, measured: list[int]) -> None:
        model, timebase = self._model, self.timebase
        y, u = np.ix_(measured, self.signals.controls)
        low, high = self.band[0], self._sweep.omega[-1]
        integrators = model.integrating.integrators.degree if model.integrating else 0
        reaches_nyquist = high >= timebase.nyquist * (1 - NEGLIGIBLE)
        edges = np.array([low, high])[[low > 0, not reaches_nyquist]]
        at_edges = self._sweep(edges)[:, y, u]
        if model.is_uncertain and not reaches_nyquist:
            # An estimate ends in its noise, where the plant may still answer a rising compensator.
            above = logarithmic(high, min(_BEYOND * high, timebase.nyquist), 12)
            falling = at_edges[-1] * (high / above)[:, None, None]
            edges, at_edges = np.append(edges, above), np.concatenate([at_edges, falling])
        if not _rolls_off(K, timebase.eigenvalues(1j * edges), at_edges):
            raise MomentError(
                f"the loop is still active at an end of the measured band, {model.omega[0]:.4g} to "
                f"{high:.4g} rad/s, so the data cannot show that it is stable. Lower the gain, or "
                "measure a wider band."
            )
        middles = model.sweep.middles
        points = timebase.eigenvalues(1j * middles)
        free = np.eye(len(measured)) + 0 * points[:, None, None]
        noise = np.abs(steady_loop(self._sweep(middles)[:, y, u], K, points, free)[1])
        if model.error is not None and (
            worst := _unsettled(
                middles, noise, COVERED * self._sweep.standard_error(middles)[:, y, u]
            )
        ):
            raise MomentError(
                f"the response is too uncertain near {worst:.4g} rad/s to show whether the loop is "
                "stable. Lower the gain, or excite the plant harder or for longer there."
            )
        if worst := _unsettled(middles, noise, model.sweep.gap_errors[:, y, u]):
            raise MomentError(
                f"the measured frequencies are too far apart near {worst:.4g} rad/s to show "
                f"whether the loop is stable. {model.name_spacing(worst)} Lower the gain, or "
                "measure more there."
            )

        def logarithm(omega: Array) -> Array:
            # Outside the band the loop has rolled off, and is let fade away.
            fading = (high or 1.0) / np.maximum(omega, high or 1.0)
            fading *= np.minimum(omega / low, 1) if low else 1
            G = self._sweep(omega)[:, y, u] * fading[:, None, None]
            value = log_characteristic(K, timebase.eigenvalues(1j * omega), G)
            if integrators:
                value = value + integrators * np.log(rate_variable(omega, timebase))
            return value

        own = timebase.exponents(K.poles)
        top = min(1e3 * len(K.A) * max(high, np.abs(own).max(initial=0)) + high, timebase.nyquist)
        omega = merge(
            self._sweep.omega,
            # Between the peaks of two repeated poles, the phase could turn by 360° unseen.
            np.abs(own.imag + np.outer([-1, 0, 1], own.real)).ravel(),
            logarithmic(min(high, top), top, 4),
            np.array([top]),
        )
        below = logarithmic(_NEARLY_ZERO * omega[0], omega[0], 2)[:-1] if integrators else [0.0]
        turns = phase_change(logarithm, np.append(below, omega[omega <= top])) / np.pi
        if not abs(turns - (len(K.A) + integrators) * (1 if timebase.discrete else 0.5)) < 0.25:
            raise UnstableLoop("the loop is not stable, by the Nyquist criterion")


def _unsettled(omega: Array, noise: Array, errors: Array) -> float | None:
    """Where the loop that these `errors` would close through ``K S`` has a gain of 1, if it has."""
    gains = np.abs(np.linalg.eigvals(noise @ errors)).max(axis=1)
    return float(omega[gains.argmax()]) if np.any(gains >= 1) else None


def _rolls_off(K: Realization, points: Array, G: Array) -> bool:
    try:
        return bool(np.all(np.abs(np.linalg.eigvals(K.response(points) @ G)) <= _EDGE_GAIN))
    except np.linalg.LinAlgError:  # a pole of K on the edge
        return False
