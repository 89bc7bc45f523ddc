"""A rational model of a few neighbouring lines of a record's Fourier transform.

On those lines each signal is ``Z = G R + leakage + noise``, where `R` is the excitation. Leakage is
the transform of a transient, so it is as smooth as `G` and has the same poles (Pintelon and
Schoukens, 2012). Both are fitted as polynomials over ``D²``. With ``D = 1`` that is the local
polynomial method. With the `D` of a local rational model, it also holds every small change of that
model. The fit stays linear in either case, and so gives standard errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ..._core.arrays import Array, reciprocal, triangular_factor
from ..._core.tolerances import TINY

# Of the rational model: a resonance, or two integrators.
_ORDER = 2
RESPONSE_TERMS, LEAKAGE_TERMS = 2 * _ORDER + 1, 2 * _ORDER + 2
_NO_POLES, _ROUNDS = np.eye(1, _ORDER + 1)[0], 3
# So many lines place the poles well enough, as the final fit holds any small change of them.
_ENOUGH_LINES = 600
# What the excitation does not tell apart gets a vast error from this, and not a singular matrix.
_RIDGE = 1e-12
# A residual below this share of its signal is as good as none.
EXACT = 1e-7
# By how much the logarithm of the likelihood must rise: for poles, and for a coloured noise.
_FOR_POLES, _FOR_COLOUR = 6.0, 2.0
# Across a window whose frequencies differ by this factor, the colour of the noise matters.
_WIDE = 3.0
# A pole this share of half a window from the axis cannot single out a line.
_BLUNT = 0.4
# A misfit is believed if noise would give one so large with about this probability.
_BY_CHANCE = 0.05
# The lines that are not excited have this say in the noise. They lack the plant's distortion.
_IDLE_SHARE = 0.05


@dataclass(frozen=True)
class Window:
    """Some `lines` of the transforms of `count` samples, with a column for each signal.

    Attributes
    ----------
    is_excited : ndarray
        Marks the lines that carry the excitation.
    terms : int
        Of the response to each excitation. One term gives the gain on a single tone.
    """

    count: int
    lines: Array
    excitation: Array
    signals: Array
    is_excited: Array
    terms: int = RESPONSE_TERMS

    def only(self, chosen: Array) -> "Window":
        parts = self.lines, self.excitation, self.signals, self.is_excited
        lines, excitation, signals, is_excited = (each[chosen] for each in parts)
        return Window(self.count, lines, excitation, signals, is_excited, self.terms)

    def powers(self, places: Array, terms: int) -> Array:
        """Those of the window's variable, at these places among the lines."""
        middle, half = (self.lines[-1] + self.lines[0]) / 2, (self.lines[-1] - self.lines[0]) / 2
        return np.vander(self._variable((places - middle) / half), terms, True)

    def damped(self, poles: Array) -> Array:
        """These values of the variable, with those of a sharp peak moved off the axis."""
        places = self._places(poles)
        is_sharp = (np.abs(places.real) < 1) & (np.abs(places.imag) < _BLUNT)
        moved = self._variable(places.real.clip(-1, 1) + 1j * np.copysign(_BLUNT, places.imag))
        return np.where(is_sharp, moved, poles)

    def among_lines(self, values: Array) -> Array:
        """The complex places of these values of the variable."""
        first, last = self.lines[[0, -1]]
        return np.asarray((first + last + (last - first) * self._places(values)) / 2)

    def _places(self, values: Array) -> Array:
        return np.asarray(
            np.log(1 + 1j * self._half_angle * values + TINY) / (1j * self._half_angle)
        )

    def _variable(self, places: Array) -> Array:
        """``z``, shifted and scaled to be about the place, which runs from −1 to 1 here."""
        return np.asarray(np.expm1(1j * self._half_angle * places) / (1j * self._half_angle))

    @property
    def _half_angle(self) -> float:
        return float(np.pi * (self.lines[-1] - self.lines[0]) / self.count)

    @cached_property
    def own_powers(self) -> Array:
        return self.powers(self.lines, LEAKAGE_TERMS)

    @cached_property
    def rates(self) -> Array:
        """``z − 1`` on each line."""
        return np.expm1(2j * np.pi / self.count * self.lines)

    def regressors(self, response: Array, leakage: Array) -> Array:
        """From the terms of each on every line. The leakage's pole at 1 takes up a drift."""
        driven = self.excitation[:, :, None] * response[:, None]
        return np.hstack([driven.reshape(len(driven), -1), leakage / self.rates[:, None]])


class LocalModel:
    """The least squares fit with this `denominator`, for a noise that is as ``1 / weights``."""

    def __init__(
        self, window: Window, denominator: Array = _NO_POLES, weights: Array | None = None
    ) -> None:
        weights = np.ones(len(window.lines)) if weights is None else weights / weights.mean()
        self.window, self.denominator, self.weights = window, denominator, weights
        over = window.own_powers / _evaluated(denominator, window.own_powers)[:, None] ** 2
        response = over[:, : window.terms] if window.terms > 1 else np.ones((len(over), 1))
        basis, self._solver = _orthonormal(window.regressors(response, over) * weights[:, None])
        weighted = window.signals * weights[:, None]
        self._coordinates = basis.conj().T @ weighted
        self.residuals = weighted - basis @ self._coordinates
        self._freedom = (1 - np.sum(np.abs(basis) ** 2, axis=1)).clip(0)
        self._least = EXACT**2 * np.median(np.abs(weighted[window.is_excited]) ** 2, axis=0)

    @cached_property
    def likelihood(self) -> float:
        return self.likelihood_with(self.weights)

    def likelihood_with(self, weights: Array) -> float:
        """Its logarithm for one signal, over the degrees of freedom that the fit leaves.

        The signals of a loop share their noise, so their evidence does not add up.
        """
        squares = (weights / self.weights) ** 2 @ np.abs(self.residuals) ** 2
        variances = (squares + self._least * np.mean(weights) ** 2) / len(weights)
        return float(self._freedom @ (np.log(reciprocal(variances)).mean() + 2 * np.log(weights)))

    @cached_property
    def noise(self) -> Array:
        """The covariance of the signals' noise on a line of weight 1."""
        is_excited = self.window.is_excited
        shares = np.where(is_excited, 1, _IDLE_SHARE * min(2 * is_excited.mean(), 1))
        covariance = (self.residuals.T * shares) @ self.residuals.conj() / (shares @ self._freedom)
        return np.asarray(covariance)

    def at(self, places: Array) -> tuple[Array, Array]:
        """The gains from the excitation to the signals, and their covariance for a noise of 1.

        The shapes are (places, signals, excitations) and (places, excitations, excitations).
        """
        window, terms = self.window, np.ones((len(places), 1))
        if window.terms > 1:
            powers = window.powers(places, window.terms)
            terms = powers / _evaluated(self.denominator, powers)[:, None] ** 2
        own = self._solver[:-LEAKAGE_TERMS].reshape(-1, window.terms, len(self._solver))
        influence = (terms @ own).transpose(1, 0, 2)
        gains = (influence @ self._coordinates).transpose(0, 2, 1)
        return gains, influence @ influence.conj().transpose(0, 2, 1)

    @property
    def poles(self) -> Array:
        """As values of the window's variable."""
        return np.roots(self.denominator[::-1]).astype(complex)

    def noise_weights(self, places: Array) -> Array:
        return np.asarray(np.interp(places, self.window.lines, self.weights))

    @property
    def misses_detail(self) -> bool:
        """Whether the residuals follow the excitation on some run of lines, short or long."""
        is_excited, variances = self.window.is_excited, self.noise.diagonal().real + self._least
        drive = (self.window.excitation * self.weights[:, None])[is_excited]
        products = self.residuals[is_excited, :, None] * drive.conj()[:, None]
        powers = variances[:, None] * np.abs(drive[:, None]) ** 2
        while len(products) > 2:
            products, powers = products[1:] + products[:-1], powers[1:] + powers[:-1]
            # For noise, each ratio is distributed as exp(−x).
            if np.any(np.abs(products) ** 2 > powers * np.log(4 * products.size / _BY_CHANCE)):
                return True
            products, powers = products[::2], powers[::2]
        return False

    @property
    def excess_over_idle_lines(self) -> float:
        """The variance of the residuals on the excited lines, over that on the others."""
        excited, idle = (
            np.sum(np.abs(self.residuals[own]) ** 2, axis=0) / max(self._freedom[own].sum(), 1)
            for own in (self.window.is_excited, ~self.window.is_excited)
        )
        return float(np.max(excited * reciprocal(idle + self._least)))


def best_model(window: Window) -> LocalModel:
    """With poles and with a coloured noise, as far as the lines call for them."""
    rates, for_poles = np.abs(window.rates), _FOR_POLES + np.log(len(window.lines))

    def with_poles_if_needed(weights: Array) -> LocalModel:
        polynomial = LocalModel(window, _NO_POLES, weights)
        rational = LocalModel(window, _denominator(window, weights), weights)
        return rational if rational.likelihood > polynomial.likelihood + for_poles else polynomial

    # The noise may be that of a wandering load, of one behind two integrators, or of one that
    # passes through the poles.
    model = with_poles_if_needed(np.ones(len(rates)))
    colours = [rates, rates**2, np.abs(_evaluated(model.denominator, window.own_powers))]
    if rates.max() > _WIDE * rates.min():
        coloured = max(map(with_poles_if_needed, colours), key=lambda each: each.likelihood)
    else:  # a slight colour hardly changes the residuals or the poles
        coloured = model
        if (
            model.likelihood_with(weights := max(colours, key=model.likelihood_with))
            > model.likelihood + _FOR_COLOUR
        ):
            coloured = LocalModel(window, model.denominator, weights)
    if coloured.likelihood > model.likelihood + _FOR_COLOUR:
        model = coloured
    return _without_idle_peaks(model, for_poles)


def _without_idle_peaks(model: LocalModel, price: float) -> LocalModel:
    """A pole to spare settles on the noisiest line, so each sharp one must earn its `price`."""
    poles, window = model.poles, model.window
    for index in range(len(poles)):
        damped = np.where(np.arange(len(poles)) == index, window.damped(poles), poles)
        if damped[index] != poles[index]:
            denominator = np.poly(damped)[::-1]
            other = LocalModel(window, denominator / np.linalg.norm(denominator), model.weights)
            if other.likelihood > model.likelihood - price:
                model, poles = other, damped
    return model


def _evaluated(denominator: Array, powers: Array) -> Array:
    """Off zero, which the pole of an exact integrator would give."""
    values = powers[:, : len(denominator)] @ denominator
    return np.where(np.abs(values) > EXACT, values, EXACT)


def _orthonormal(regressors: Array) -> tuple[Array, Array]:
    """A basis of the columns, and the matrix from coordinates in it to their coefficients."""
    units, (rows, columns) = reciprocal(np.linalg.norm(regressors, axis=0)), regressors.shape
    stacked = np.empty((rows + columns, columns), complex, order="F")
    stacked[:rows], stacked[rows:] = regressors * units, _RIDGE * np.eye(columns)
    basis, factor = scipy.linalg.qr(stacked, True, mode="economic", check_finite=False)
    return basis[:rows], units[:, None] * np.linalg.inv(factor)


def _denominator(window: Window, weights: Array) -> Array:
    """The `D` that leaves the least of ``D Z`` unexplained, beside the noise that `D` lets through.

    Least squares alone would bend `D` to shrink the noise. Each round weights by the last `D`, so
    that the errors become those of `Z` itself.
    """
    if (stride := len(weights) // _ENOUGH_LINES) > 1:
        of_tones = max(np.count_nonzero(window.is_excited) // _ENOUGH_LINES, 1)
        is_kept = window.is_excited & (np.cumsum(window.is_excited) % of_tones == 0)
        is_kept[::stride] |= ~window.is_excited[::stride]
        is_kept[[0, -1]] = True  # the ends fix the variable
        window, weights = window.only(is_kept), weights[is_kept]
    denominator, powers = _NO_POLES, window.own_powers
    for _ in range(_ROUNDS):
        weighted = powers * np.abs(weights / _evaluated(denominator, powers))[:, None]
        own = weighted[:, : _ORDER + 1]
        basis, factors = _orthonormal(window.regressors(own, weighted[:, : _ORDER + 2]))[0], []
        for signal in window.signals.T:
            terms = own * signal[:, None]
            left = triangular_factor(terms - basis @ (basis.conj().T @ terms))
            size = np.linalg.norm(left @ denominator) + _RIDGE * np.linalg.norm(terms)
            factors.append(left * reciprocal(size))
        whitening = _orthonormal(own)[1]
        denominator = whitening @ np.linalg.svd(np.vstack(factors) @ whitening)[2][-1].conj()
        denominator /= np.linalg.norm(denominator)
    return denominator
