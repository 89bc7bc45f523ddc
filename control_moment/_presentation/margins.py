"""The lines of a summary that give a loop's margins."""

import numpy as np

from .._loops.margins import DEFAULT_PEAKS, Margins
from .words import duration, time_unit


def margin_facts(margins: Margins) -> list[tuple[str, str]]:
    """A label and a value for each margin."""
    timebase, gain = margins._timebase, margins.gain_margin
    delay, common_delay = margins.delay_margin, margins.common_delay_margin
    each = " (one loop at a time)" * (margins._channels > 1)
    facts = [
        ("Peak sensitivity", _peak(margins.sensitivity, DEFAULT_PEAKS[0])),
        ("Peak of T", _peak(margins.complementary_sensitivity, DEFAULT_PEAKS[1])),
        ("Noise gain", f"{margins.noise_gain:.3g}"),
        ("Crossover", _crossover(margins)),
        ("Gain margin", _if_finite(gain, f"{gain:.3g} ({20 * np.log10(gain):+.3g} dB)") + each),
        ("Phase margin", _if_finite(margins.phase_margin, f"{margins.phase_margin:.3g}°") + each),
        ("Delay margin", _if_finite(delay, duration(delay, timebase)) + each),
    ]
    if each:
        words = _if_finite(common_delay, duration(common_delay, timebase))
        facts.append(("Common delay", f"{words} (the margin on all controls at once)"))
    return facts


def _peak(value: float, default: float) -> str:
    return f"{value:.3g}" + f" (above {default:g}: a thin stability margin)" * (value > default)


def _crossover(margins: Margins) -> str:
    if not margins.crossover:
        return "none: a loop gain stays below 1"
    unit, first = f"rad/{time_unit(margins._timebase)}", margins._first_crossover
    words = _if_finite(margins.crossover, f"{margins.crossover:.3g} {unit}")
    if first < margins.crossover:
        words += f"; the gain first passes through 1 at {first:.3g} {unit}"
    return words


def _if_finite(value: float, words: str) -> str:
    return words if np.isfinite(value) else "infinite"
