"""What `ToneCanceller.controller` returns."""

import numpy as np

from .._controller.controller import Blueprint, NonlinearController
from .._controller.firmware.export import Labels, Target
from .._core.arrays import Array
from .._loops.law import law_of
from .firmware import export
from .law import CancellerLaw, Core
from .tones import Tones


class CancellerBlueprint(Blueprint):
    """A canceller's law, and what prints as the summary of its design."""

    def __init__(self, law: CancellerLaw, summary: object) -> None:
        self.law, self.limits, self.summary = law, law.limits, summary

    def bumpless_state(self, inputs: Array, controls: Array) -> Array:
        return self.law.bumpless_state(inputs, controls)

    def export(self, target: Target, labels: Labels) -> None:
        export(target, self.law, labels, self.summary)


class CancellerController(NonlinearController):
    """The controller of a `ToneCanceller`: a discrete `control.NonlinearIOSystem`.

    `bumpless_state` switches to it from manual control, and `write_c` writes it as firmware.
    """


def own_law(K: object, tones: Tones, core: Core) -> CancellerLaw:
    """The law that `K` runs, which must come from the design with these parts."""
    if isinstance(K, CancellerController) and isinstance(law := law_of(K), CancellerLaw):
        own = law.core
        is_alike = own.tones.timebase == tones.timebase and own.tones.count == tones.count
        if is_alike and np.array_equal(own.gains.series, core.gains.series):
            return law
    raise TypeError("controller must be a result of this canceller's controller()")
