"""Check the lowest lines of a sweep against those above them.

A Nyquist test counts its turns from the lowest lines, and those are the ones that leakage, drift
and friction spoil. So the first octave that is level, or falls like integrators, is the yardstick
for the few lines below it.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._core.timebase import TimeBase
from ..._linalg.balance import equilibrate
from ..._linalg.rational_fit import Samples, VectorFit, fractions, mirrored, starting_poles
from .integrating import LEAST_LINES, Integrators, find_integrators, lowest_octave, rate_variable
from .sweep import Sweep

# The yardstick is sought among so many lines. Up to so many may be stray; more could be the plant.
_MOST_BELOW, _MOST_STRAY = 16, 3
# Of an estimate, friction may have bent the lines up to this multiple of the lowest.
_MOST_BENT = 10.0
# Lines agree if their complex logarithms are this close: 60°, or a factor of three.
_AGREE = 1.05
# Lines are level within this share of each other, and a model foretells one to within it.
_CLOSE = 0.25
# Such a model has one of these orders, and is fitted to lines up to this multiple of the lowest.
_ORDERS, _FITTED_BAND, _FITTED_LINES = (1, 2, 4, 6, 8), 30.0, 40


@dataclass(frozen=True)
class Remarks:
    """Which lines of a sweep are `left_out`, or the `contradiction` that no loop can rest on."""

    left_out: str = ""
    contradiction: str = ""


@dataclass(frozen=True)
class _Yardstick:
    """The lines from `first` on, whose frequency is `start`, have `integrators` or are level.

    `ratios` are those of the lines up to `first` to that asymptote, with a column for each
    control. The one at 0 is taken as if it were at the next line.
    """

    first: int
    start: float
    integrators: Integrators | None
    ratios: Array

    def __str__(self) -> str:
        trend = f"falls like {self.integrators}" if self.integrators else "is level"
        return f"from {self.start:.4g} rad/s on the response {trend}"

    @property
    def remedy(self) -> str:
        return f"pass only the frequencies from {self.start:.4g} rad/s on"


def screen_low_end(omega: Array, G: Array, timebase: TimeBase) -> tuple[int, Remarks]:
    """The first line to use of `G`, the response to the controls, and what to say of the others."""
    if not G.size or _starts_level(G) or not (yardstick := _yardstick(omega, G, timebase)):
        return 0, Remarks()
    first, lines = yardstick.first, _name_lines(omega[: yardstick.first])
    if all(_is_foretold(omega[line:], G[line:], timebase) for line in _jumps(omega, yardstick)):
        return 0, Remarks()
    # A slow zero could turn the sign between 0 and a level response, and leave no other trace.
    is_sign_in_doubt = not omega[0] and not yardstick.integrators
    if np.count_nonzero(omega[:first]) > _MOST_STRAY or is_sign_in_doubt:
        return 0, Remarks(
            contradiction=f"{yardstick}, which does not agree with {lines}. Whether a loop is "
            "stable depends on which is right. If leakage, drift or friction is to blame, "
            f"{yardstick.remedy}. Otherwise measure more lines below that."
        )
    return first, Remarks(f"It leaves out {lines} as stray, since {yardstick}.")


def lines_bent_by_friction(omega: Array, G: Array, error: Array, timebase: TimeBase) -> int:
    """How many lines to leave out, so that an estimate starts level or like integrators.

    Only friction, a lag or their `error` may set those lines apart. None is left out otherwise.
    """
    if not (yardstick := _yardstick(omega, G, timebase, is_estimate=True)):
        return 0
    ratios, units = yardstick.ratios, _unit_factors(G[yardstick.first])
    sizes, errors = (np.linalg.norm(each[: len(ratios)] * units, axis=1) for each in (G, error))
    slack = _CLOSE + 3 * np.abs(ratios) * errors * reciprocal(sizes)
    # Viscous friction moves the ratio to the integrators along the circle through 0 and 1.
    distances = np.abs(ratios - 0.5) - 0.5 if yardstick.integrators else np.abs(ratios - 1)
    return yardstick.first if np.all(distances <= slack) else 0


def name_bend(omega: Array, G: Array, timebase: TimeBase) -> str:
    """Sentences on the lowest lines, if only they keep a sweep from showing integrators."""
    if not (yardstick := _yardstick(omega, G, timebase)) or not yardstick.integrators:
        return ""
    lines = _name_lines(omega[: yardstick.first])
    return f"But {yardstick}. If friction has bent {lines}, {yardstick.remedy}. "


def _name_lines(omega: Array) -> str:
    if len(omega) > 1:
        return f"the {len(omega)} lines from {omega[0]:.4g} to {omega[-1]:.4g} rad/s"
    return f"the line at {omega.sum():.4g} rad/s"


def _starts_level(G: Array) -> bool:
    return all(_is_close(line, G[0]) for line in G[1:LEAST_LINES])


def _is_close(gain: Array, to: Array) -> bool:
    units = _unit_factors(to)
    return bool(np.abs((gain - to) * units).max() <= _CLOSE * np.abs(to * units).max())


def _unit_factors(gain: Array) -> Array:
    rows, columns = equilibrate(np.abs(gain))
    return np.outer(rows, columns)


def _yardstick(
    omega: Array, G: Array, timebase: TimeBase, is_estimate: bool = False
) -> _Yardstick | None:
    controls = list(range(G.shape[2]))
    most_below = int(omega.searchsorted(_MOST_BENT * omega[0])) if is_estimate else _MOST_BELOW
    for first in range(int(not omega[0]), min(most_below, len(omega) - 2 * LEAST_LINES)):
        integrators = find_integrators(omega[first:], G[first:], controls, timebase, is_estimate)
        end = first + lowest_octave(omega[first:])
        if not integrators and not Sweep(omega[first:end], G[first:end]).limit:
            continue
        v = np.where(omega[:end] > 0, rate_variable(omega[:end], timebase), 1j * omega[1])
        levels = G[:end] * v[:, None, None] ** (integrators.per_entry if integrators else 0)
        gain = np.median(levels[first:].real, axis=0)
        weights = gain * _unit_factors(gain) ** 2
        ratios = np.sum(levels * weights, axis=1) * reciprocal(np.sum(gain * weights, axis=0))
        ratios = np.where(gain.any(axis=0), ratios, 1)
        if _agree(ratios[first : first + LEAST_LINES], 1):
            return _Yardstick(first, omega[first], integrators, ratios[: first + 1])
    return None


def _agree(these: Array, those: Array | float) -> bool:
    with np.errstate(all="ignore"):  # a gain of 0 agrees with none
        return bool(np.all(np.abs(np.log(these / those)) < _AGREE))


def _jumps(omega: Array, yardstick: _Yardstick) -> list[int]:
    """The lines below the yardstick that do not join the next."""
    ratios = yardstick.ratios
    joins = [_agree(ratios[line], ratios[line + 1]) for line in range(yardstick.first)]
    if not omega[0] and yardstick.integrators:
        # A gain that levels off at 0 has made up the lag of its integrators on the way.
        leads = np.unwrap(np.angle(ratios[::-1]), axis=0)[-1]
        joins[0] &= bool(leads.max() > np.pi / 4)
    elif not omega[0]:  # of a level response, only the sign matters
        joins[0] = bool(np.all(ratios[0].real > -_CLOSE))
    return [line for line, is_joined in enumerate(joins) if not is_joined]


def _is_foretold(omega: Array, G: Array, timebase: TimeBase) -> bool:
    """Whether a stable model of the other lines gives the first, as with a sharp resonance."""
    wanted = np.geomspace(omega[1], _FITTED_BAND * omega[1], _FITTED_LINES)
    lines = np.unique(np.searchsorted(omega, wanted).clip(1, len(omega) - 1))
    v, units = rate_variable(omega, timebase), _unit_factors(G[1])
    values = (G[lines] * units).reshape(len(lines), -1)
    weights = reciprocal(np.abs(values).max(axis=1))
    entries = [Samples(entry, weights, [0]) for entry in values.T]
    fit = VectorFit(v[lines], entries, lambda zeros: mirrored(zeros, omega[1]))
    for order in (order for order in _ORDERS if order + 2 < len(lines)):
        centres = np.geomspace(omega[1], omega[lines[-1]], order // 2)
        poles = fit.poles(starting_poles(centres, [omega[1]] * (order % 2)))
        terms = np.append(fractions(poles, v[:1])[0], 1)
        if _is_close((fit.coefficients(poles)[0] @ terms).reshape(units.shape) / units, G[0]):
            return True
    return False
