"""A plant together with the shaping filters of its random signals, as one rational model."""

import numpy as np

from .._core.arrays import diagonal
from .._core.runner import SERIAL
from .._linalg.frequency import Realization
from .._linalg.gramians import as_continuous, as_discrete, truncated
from .._signals.spectra import Spectra
from .frequency_model import FrequencyModel
from .rational_model import RationalModel
from .signal_names import Signals, numbered

# Beyond so many states, those with this share of the largest Hankel singular value are dropped.
_FEW_STATES, _BARELY = 30, 1e-8


def with_spectra(
    plant: FrequencyModel, bandwidth: float, spectra: Spectra, measured: list[int]
) -> RationalModel:
    """From the controls and white noise, to all outputs and then the noisy `measured` ones."""
    model, d, n = plant.approximation(bandwidth), spectra.disturbance.filter, spectra.noise.filter
    (A, B, C, D), u, w = (
        _essential(model).matrices,
        plant.signals.controls,
        plant.signals.disturbances,
    )
    joint, inputs = diagonal([A, d.A, n.A]), diagonal([B[:, u], d.B, n.B])
    joint[: len(A), len(A) : len(A) + d.order] = B[:, w] @ d.C
    rows = [*range(len(C)), *measured]
    outputs = np.hstack(
        [C[rows], D[rows][:, w] @ d.C, np.pad(n.C[measured], [(len(C), 0), (0, 0)])]
    )
    count = inputs.shape[1]
    direct = np.pad(D[rows][:, u], [(0, 0), (0, count - len(u))])
    roles = list(range(len(u))), list(range(len(u), count))
    signals = Signals(plant.signals.name, numbered("v", count), numbered("y", len(rows)), *roles)
    return type(model)(joint, inputs, outputs, direct, signals, model.timebase)


def _essential(model: RationalModel) -> Realization:
    """A large stable model without the states that barely show. Diffusion has many of those."""
    plant, units, is_discrete = model.balanced, model.units, model.timebase.discrete
    if model.order <= _FEW_STATES or not model.spectrum(SERIAL).stable:
        return plant
    scaled = plant.rewired(plant.B * units.input, plant.C / units.output[:, None], plant.D)
    small = truncated(as_continuous(scaled) if is_discrete else scaled, share=_BARELY)
    A, B, C, D = (as_discrete(small) if is_discrete else small).matrices
    return Realization(A, B / units.input, C * units.output[:, None], D)
