"""State-space form of a transfer function, whatever its units."""

import control as ct
import numpy as np

from .._errors import MomentError
from .._linalg.arrays import Array, largest, reciprocal
from .._linalg.balance import equilibrate
from .._linalg.frequency import Realization
from .arguments import as_array

# python-control's conversion is kept if it reproduces the response this well.
_FAITHFUL = 1e-12


def realize(sys: ct.TransferFunction, name: str) -> Realization:
    """That of `ct.ss`, unless it is inaccurate.

    SLICOT's conversion takes small coefficients for zero, which ruins a slow plant or one of
    small gain. Then the function is converted in units in which its coefficients are alike.
    """
    for numerator, denominator in zip(sys.num_array.flat, sys.den_array.flat, strict=True):
        as_array(np.append(numerator, denominator), f"the transfer function {name}")
        if len(np.trim_zeros(numerator, "f")) > len(denominator):
            raise MomentError(
                f"{name} is an improper transfer function, which has no state-space form. Add "
                "poles until the denominator's degree reaches the numerator's."
            )
    rate = 1.0 if sys.dt else _typical_root(sys)
    points = rate * np.array([0.31, 1.13, 3.7]) * np.exp(1.1j)
    exact = sys.horner(points).transpose(2, 0, 1)

    def error(system: Realization) -> float:
        return largest((system.response(points) - exact) * reciprocal(np.abs(exact).max(axis=0)))

    plain = _convert(sys)
    return plain if error(plain) <= _FAITHFUL else min(plain, _levelled(sys, rate), key=error)


def _typical_root(sys: ct.TransferFunction) -> float:
    """The geometric mean of the moduli of the poles that are not zero."""
    trimmed = [np.trim_zeros(denominator) for denominator in sys.den_array.flat]
    count = sum(len(denominator) - 1 for denominator in trimmed)
    return float(np.exp(sum(np.log(abs(each[-1] / each[0])) for each in trimmed) / (count or 1)))


def _convert(sys: ct.TransferFunction) -> Realization:
    system = ct.tf2ss(sys)
    if system.nstates and not sys.issiso():
        # The conversion of a matrix may repeat a pole, which then looks uncontrollable.
        system = system.minreal(tol=1e-11)
    return Realization(system.A, system.B, system.C, system.D)


def _levelled(sys: ct.TransferFunction, rate: float) -> Realization:
    def in_units(coefficients: Array, denominator: Array) -> Array:
        powers = np.arange(len(coefficients))[::-1] - (len(denominator) - 1)
        return coefficients * rate**powers / denominator[0]

    numerators, denominators = np.empty((2, *sys.shape), dtype=object)
    for index, denominator in np.ndenumerate(sys.den_array):
        numerators[index] = in_units(sys.num_array[index], denominator)
        denominators[index] = in_units(denominator, denominator)
    rows, columns = equilibrate(np.vectorize(largest)(numerators))
    factors = np.outer(rows, columns)
    system = _convert(ct.tf(numerators * factors, denominators))
    return Realization(
        rate * system.A, rate * system.B / columns, system.C / rows[:, None], system.D / factors
    )
