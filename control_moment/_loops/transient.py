"""The transient of a loop from rest, under its generator's own signals."""

import numpy as np

from .._core.arrays import Array
from .check import Checked
from .times import transient_times


def transient_of(checked: Checked) -> tuple[Array, Array] | None:
    """Times, and the regulated outputs less their steady state; None if they cannot be had."""
    if not checked.loop.can_simulate or checked.settling_time == np.inf:
        return None
    problem = checked.problem
    # A large plant has a Krylov model by now, so that nothing is factored.
    loop = checked.loop if problem.model.is_dense else checked.rational_loop(0) or checked.loop
    times = transient_times(checked, checked.settling_time)
    with problem.threads():
        outputs = loop.simulate(problem.generator, times, None).outputs
    return times, outputs - problem.M_des @ problem.generator.states(times)
