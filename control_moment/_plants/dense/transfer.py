"""The state-space form of a transfer function, judged against the user's own coefficients.

A form is faithful at a point if its response there agrees, entry by entry, with the value of the
coefficients in extended precision. It must be so across the band of the poles and zeros, which in
discrete time is the unit circle, and at the modes of every generator that it is used with.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

import control as ct
import numpy as np
import scipy.sparse

from ..._core.arguments import as_array, as_timebase
from ..._core.arrays import Array
from ..._core.errors import AccuracyError, MomentError, name_mode
from ..._core.size_limits import DENSE_STATES, require_within
from ..._core.timebase import TimeBase
from ..._core.tolerances import MODEL_ROUNDING, SHORT_ROUNDING, TINY
from ..._linalg.balance import balance_matrix
from ..._linalg.frequency import Realization
from ..._linalg.hidden import without_hidden_modes
from ..._linalg.multiplicity import TRIPLE_SCATTER, nonzero_rates
from ..._linalg.pencil import Pencil
from ..._linalg.resolvent import distance_to_pole
from .polynomial import power_basis, routh_basis, schur_cohn_basis
from .rational import Layout, Ratio

# The relative error of a faithful form: a hundredth of the default rtol of a design.
_FAITHFUL = 1e-8
# A form whose error is this fraction of that is at rounding level, so no other is tried.
_FLAWLESS = 1e-5
# The recurrence of a table can cost n³ operations in extended precision, a second at this order.
_TABLES_UP_TO = 200
# From this order on, a sparse factorisation of the form is the faster one.
_SPARSE_FROM = 100
# Like the odd factors of the grid, this direction keeps points off the poles that people type.
_ASIDE = np.exp(0.7j)
_RESONANCES = 24


def realize(sys: ct.TransferFunction, name: str) -> "TransferForm":
    """A faithful form of `sys` without hidden modes. Raises `AccuracyError` if none is found."""
    return TransferForm(_read_entries(sys, name), as_timebase(sys.dt), name)


def count_states(sys: ct.TransferFunction, name: str) -> int:
    """The order of the form of `sys` before hidden modes are removed. Nothing is allocated."""
    return Layout(_read_entries(sys, name), chains=True).order


class TransferForm:
    """A `realization`, with the coefficients that it stands for."""

    def __init__(self, entries: Array, timebase: TimeBase, name: str) -> None:
        self._entries, self._timebase, self._name = entries, timebase, name
        require_within(
            Layout(entries, chains=True).order,
            DENSE_STATES,
            f"the number of states of the transfer function {name}",
            "Pass a state-space form of it as a SparsePlant.",
        )
        forms = self._forms()
        first = next(forms, None)
        if first is None:
            raise AccuracyError(
                f"the coefficients of {name} overflow when they are divided by the leading one. "
                "Change the unit of time, or the gain."
            )
        self._poles = np.linalg.eigvals(first.A)
        band = self._band(np.append(self._rates(), _zero_bounds(entries, timebase)))
        # The stop band of a digital filter lies below the rounding errors of its pass band.
        least_margin = timebase.margins(self._poles).min(initial=1)
        is_filter = timebase.discrete and least_margin > TRIPLE_SCATTER
        self._noise = SHORT_ROUNDING * band.size.max(axis=0) * is_filter
        full = self._most_faithful(chain([first], forms), band)
        self.realization = without_hidden_modes(full, timebase, self._is_still_faithful)

    def require_faithful(self, points: Array) -> None:
        """Raise `AccuracyError` unless the form is faithful at these points too."""
        points = np.unique(points.real + 1j * np.abs(points.imag))
        samples = _Samples(self._entries, points, self._poles)
        errors = samples.errors(self.realization, self._noise)
        if errors.max(initial=0) <= 1:
            return
        # A zero has no size of its own, so it is judged by the gain halfway to the nearest pole.
        radius = np.abs(points[:, None] - self._poles).min(axis=1, initial=np.finfo(float).max) / 2
        nearby = _Samples(self._entries, points + radius * _ASIDE, self._poles).size
        errors = samples.errors(
            self.realization, self._noise + SHORT_ROUNDING * np.nan_to_num(nearby)
        )
        # Where the form has a pole to working precision, nothing is made of its value.
        pencil = Pencil(balance_matrix(self.realization.A)[0])
        if pencil.size:
            errors[[not distance_to_pole(pencil, point) for point in points]] = 0
        if errors.max() > 1:
            raise self._unfaithful(points, errors)

    def has_pole_at(self, point: complex) -> bool:
        """Whether a denominator vanishes there, to the rounding of its coefficients."""
        sizes = [entry.evaluate(np.array([point]))[2] for entry in self._entries.flat]
        return not np.max(sizes) * SHORT_ROUNDING < 1

    def _most_faithful(self, forms: Iterable[Realization], band: "_Samples") -> Realization:
        tried = []
        for form in forms:
            errors = band.errors(form, self._noise)
            if errors.max() <= _FLAWLESS:
                return form
            tried.append((errors, form))
        errors, form = min(tried, key=lambda trial: trial[0].max())
        if errors.max() > 1:
            raise self._unfaithful(band.points, errors)
        return form

    def _forms(self) -> Iterator[Realization]:
        """The forms worth trying, with the best conditioned first."""
        entries = self._entries
        degree = max(len(entry.denominator) - 1 for entry in entries.flat)
        table = schur_cohn_basis if self._timebase.discrete else routh_basis
        bases = [table, power_basis] if 1 < degree <= _TABLES_UP_TO else [power_basis]
        layouts = [Layout(entries, chains=True)]
        if degree and any(entry.depth for entry in entries.flat):
            layouts.append(Layout(entries, chains=False))
        for basis in bases:
            for layout in (each for each in layouts if each.order <= DENSE_STATES):
                with np.errstate(all="ignore"):
                    form = layout.realization(basis)
                if all(np.isfinite(matrix).all() for matrix in form.matrices):
                    yield form

    def _is_still_faithful(self, form: Realization, pole: complex) -> bool:
        """Whether `form` can do without a mode at `pole`, which would show most right beside it."""
        timebase, rates = self._timebase, self._rates()
        # Poles crowd near z = 1, which costs two digits more.
        rates = nonzero_rates(rates, 100 * timebase.nyquist if timebase.discrete else 0.0)
        slowest = rates.min() * timebase.step if rates.size else 1.0
        offsets = max(abs(pole - timebase.steady), slowest) * np.array([1e-4, 1e-2]) * _ASIDE
        beside = _Samples(self._entries, pole + offsets, self._poles)
        if beside.errors(form, MODEL_ROUNDING * beside.uncertainty).max() > 1:
            return False
        return self._band(rates).errors(form, self._noise).max() <= 1

    def _rates(self) -> Array:
        rates = np.abs(self._poles - self._timebase.steady) / self._timebase.step
        return rates[rates > 0]

    def _band(self, rates: Array) -> "_Samples":
        """The response on the stability boundary around these rates, and beside sharp poles."""
        timebase = self._timebase
        low, high = (rates.min() / 10.3, rates.max() * 10.7) if rates.size else (0.13, 11.0)
        even = np.zeros(0)
        if timebase.discrete:
            high = 0.987 * timebase.nyquist
            low, even = min(low, high / 1e3), np.linspace(0, high, 24)[1:]
        omega = np.append(np.geomspace(low, high, int(3 * np.log10(high / low)) + 2), even)
        exponents = timebase.exponents(self._poles)
        exponents = exponents[exponents.imag > low]
        sharpest = exponents[np.argsort(np.abs(exponents.real) / exponents.imag)][:_RESONANCES]
        points = timebase.eigenvalues(np.append(1j * omega, 1.013j * sharpest.imag))
        return _Samples(self._entries, points, self._poles)

    def _unfaithful(self, points: Array, errors: Array) -> AccuracyError:
        point = complex(points[errors.argmax()])
        return AccuracyError(
            f"no state-space form of the transfer function {self._name} was found that reproduces "
            f"its coefficients in double precision: at {name_mode(point)} the response is off by "
            f"{errors.max() * _FAITHFUL:.2g} of its size. Build it as a StateSpace, by connecting "
            "ct.ss of its factors, and sample that if it is to be discrete.",
            modes=[point],
        )


class _Samples:
    """The exact response at some points, and how far that of a faithful form may be from it."""

    def __init__(self, entries: Array, points: Array, poles: Array) -> None:
        self.points = points
        values = np.array([[entry.evaluate(points) for entry in row] for row in entries])
        self._exact, numerator, denominator = values.transpose(2, 3, 0, 1)
        size, distance = np.abs(self._exact), np.abs(points[:, None] - poles)
        self.size = size
        direct = np.vectorize(_feedthrough)(entries)
        with np.errstate(all="ignore"):
            # No form escapes the rounding of its poles and its feedthrough, and near a zero no
            # value is better defined than the terms that cancel in it.
            nearness = (np.abs(points)[:, None] / distance).max(axis=1, initial=0)[:, None, None]
            terms = size * nearness + np.abs(direct) + numerator.real
            self._allowed = _FAITHFUL * size + SHORT_ROUNDING * terms
            # How far the response moves, per unit of relative change in the coefficients.
            self.uncertainty = numerator.real + size * denominator.real
        # On a pole there is no value to compare.
        self._regular = np.isfinite(self._allowed).all(axis=(1, 2)) & (
            SHORT_ROUNDING * nearness.ravel() < 1
        )
        # An entry that is zero has no size of its own; it may take rounding errors of the others.
        nothing = np.vectorize(lambda entry: not entry.numerator.any())(entries)
        rows, columns = size.max(axis=2, keepdims=True), size.max(axis=1, keepdims=True)
        self._floor = np.where(nothing, _FAITHFUL * np.sqrt(rows) * np.sqrt(columns), 0)

    def errors(self, form: Realization, slack: Array) -> Array:
        """The error of `form` at each point, over its tolerance. `slack` adds to that."""
        allowed = self._allowed + self._floor + slack
        errors, regular = np.zeros(len(self.points)), self._regular
        with np.errstate(all="ignore"):
            gaps = np.abs(_response(form, self.points[regular]) - self._exact[regular])
            errors[regular] = (gaps / (allowed[regular] + TINY)).max(axis=(1, 2))
        return np.where(np.isnan(errors), np.inf, errors)


def _response(form: Realization, points: Array) -> Array:
    """By refined LU solves, which keep the small entries that an orthogonal reduction blurs."""
    response = np.full((len(points), *form.D.shape), np.nan if form.A.size else 0, complex)
    A = scipy.sparse.csc_array(form.A) if len(form.A) >= _SPARSE_FROM else form.A
    for gain, point in zip(response, points if form.A.size else [], strict=False):
        matrix = (pencil := Pencil(A)).at(point)
        with suppress(np.linalg.LinAlgError):  # a spurious pole: NaN counts as a miss
            solve = pencil.factor(matrix)
            X = solve(form.B)
            gain[:] = form.C @ (X + solve(form.B - matrix @ X))
    return response + form.D


def _read_entries(sys: ct.TransferFunction, name: str) -> Array:
    entries, what = np.empty(sys.shape, dtype=object), f"the transfer function {name}"
    for index in np.ndindex(sys.shape):
        entry = Ratio.of(as_array(sys.num_array[index], what), as_array(sys.den_array[index], what))
        if len(entry.numerator) - 1 > entry.order:
            raise MomentError(
                f"{name} is an improper transfer function, which has no state-space form. Add "
                "poles until the denominator's degree reaches the numerator's."
            )
        entries[index] = entry
    return entries


def _feedthrough(entry: Ratio) -> float:
    biproper = len(entry.numerator) - 1 == entry.order
    return float(entry.numerator[0]) / float(entry.denominator[0]) if biproper else 0.0


def _zero_bounds(entries: Array, timebase: TimeBase) -> Array:
    """About the least and the greatest modulus of each numerator's zeros, in continuous time."""
    bounds = []
    for entry in [] if timebase.discrete else entries.flat:
        (powers,) = np.nonzero(entry.numerator)
        if len(powers) > 1:
            logs = np.log(np.abs(entry.numerator[powers]))
            bounds.append(((logs[1:] - logs[0]) / (powers[1:] - powers[0])).max())
            bounds.append(((logs[-1] - logs[:-1]) / (powers[-1] - powers[:-1])).min())
    return np.exp(bounds)
