"""The transient of a loop from rest, under its generator's own signals."""

import numpy as np

from .._core.arrays import Array
from .check import Checked
from .settling import transients_from_response
from .times import transient_times

# A simulation with delays follows every cycle of a tone. Beyond this angle that takes seconds, and
# the inverse Fourier transform gives the transient instead.
_MOST_RADIANS = 2000


def transient_of(checked: Checked) -> tuple[Array, Array] | None:
    """Times, and the regulated outputs less their steady state; None if they cannot be had."""
    if not checked.loop.can_simulate or checked.settling_time == np.inf:
        return None
    problem = checked.problem
    times, start = transient_times(checked, checked.settling_time), problem.generator.initial_state
    with problem.threads():
        # A large plant has a Krylov model by now, so that nothing is factored.
        loop = checked.loop if problem.model.is_dense else checked.rational_loop(0)
        if not loop and times[-1] * problem.mode_exponents.imag.max() > _MOST_RADIANS:
            weights = checked.output_weights
            each = transients_from_response(checked.loops_on_grids[0], weights)[1](times)
            return times, (each @ (start / problem.moment_norm.boosts) / weights).T
        outputs = (loop or checked.loop).simulate(problem.generator, times, None).outputs
    return times, outputs - problem.M_des @ problem.generator.states(times)
