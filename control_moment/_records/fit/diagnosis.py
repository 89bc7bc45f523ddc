"""Whether a residual is only noise, or shows dynamics that the model lacks.

Noise does not care what the inputs do. So it is as large before their first move as after it, and
neither their past nor powers of the model's response can explain any of it.
"""

import numpy as np
from scipy.special import fdtrc

from .outliers import quantum
from .output_fit import OutputFit

_FALSE_ALARM = 1e-4
# Less than this share of the response is not worth a word, however certain it is.
_SLIGHT = 0.015
_LEAST_AT_REST, _MOST_SAMPLES, _DELAYS = 12, 20_000, 24


def lacks_dynamics(fit: OutputFit) -> bool:
    if len(fit.errors) > _MOST_SAMPLES:
        fit = OutputFit(fit.trace.opening(_MOST_SAMPLES), fit.form, fit.noise)
    excess = max(_variance_beyond_rest(fit), _variance_from_inputs(fit))
    return bool(excess > _SLIGHT**2 * fit.response.var() + quantum(fit.trace.values) ** 2 / 12)


def _variance_beyond_rest(fit: OutputFit) -> float:
    """By how much the residual varies more than at rest, in stretches of equal length."""
    residual, count = fit.residual, min(fit.trace.samples_at_rest, len(fit.residual) // 2)
    if count < _LEAST_AT_REST:
        return 0.0
    rest = residual[:count] - residual[:count].mean()
    later = residual[count : len(residual) // count * count].reshape(-1, count).var(axis=1).mean()
    quiet = rest.var() + fit.trace.floor + quantum(fit.trace.values) ** 2 / 4
    memory = (rest[1:] @ rest[:-1] / count / quiet) ** 2
    independent = (1 - memory) / (1 + memory)
    chance = fdtrc(independent * (len(residual) - count), independent * count, later / quiet)
    return float(later - quiet) if chance < _FALSE_ALARM else 0.0


def _variance_from_inputs(fit: OutputFit) -> float:
    """The variance of the residual that delayed inputs and powers of the response explain."""
    trace, n = fit.trace, len(fit.errors)
    count = min(_DELAYS, n // (5 * len(trace.inputs)))
    delayed = [
        held.integral(0, delay)
        for held, span in zip(trace.inputs, trace.spans, strict=True)
        for delay in np.geomspace(trace.period, span, count) - trace.period
    ]
    signals = np.array([*delayed, fit.response**2, fit.response**3])
    white = fit.unexplained(fit.noise.whiten(signals))
    weights, _, rank, _ = np.linalg.lstsq(white.T, fit.errors, rcond=1e-6)
    explained = np.sum((weights @ white) ** 2)
    spare = n - rank - len(fit.coefficients) - len(fit.form.parameters)
    if not rank or spare < 1:
        return 0.0
    chance = fdtrc(rank, spare, explained / rank / ((n * fit.variance - explained) / spare))
    return float(fit.residual.var() * explained / (n * fit.variance)) * (chance < _FALSE_ALARM)
