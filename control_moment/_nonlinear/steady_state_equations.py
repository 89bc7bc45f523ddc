"""The steady states of a nonlinear plant: ``∂π/∂ω · S ω = f(π, c, L ω)``.

The unknowns are the states π, the controls `c` and the outputs (Isidori and Byrnes, 1990). Without
a target, the controls stay at the operating point.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._core.arrays import Array
from .._core.errors import (
    AccuracyError,
    MomentError,
    NotAssignableError,
    SharedSpectrumError,
    name_mode,
)
from .._core.runner import SERIAL
from .._core.size_limits import NONLINEAR_TERMS
from .._plants.dense.model import DenseModel
from .._signals.generator import SignalGenerator
from .collocation import Equations, Solution, Undefined
from .continuation import Continuation, ContinuationStopped
from .finite_differences import Batch
from .floquet import Floquet
from .plant import NonlinearPlant
from .region import Region, region_of
from .steady_state_map import SteadyStateMap

# At an equilibrium the rates are below this share of their terms. Root finders do far better.
_EQUILIBRIUM_TOLERANCE = 1e-6


def open_loop_motion(
    plant: NonlinearPlant, generator: SignalGenerator, outputs: list[int], rtol: float
) -> SteadyStateMap:
    """The steady state of the plant's states, and then of these `outputs`, without control."""
    region, model = region_of(generator), DenseModel.read(plant.linearisation)
    Pi = model.manifold(generator.S, model.spread(generator.L), SERIAL)
    M_y = model.C @ Pi + model.D @ model.spread(generator.L)
    problem = SteadyStateEquations(
        plant, model, generator, outputs, [], np.vstack([Pi, M_y[outputs]]), None
    )
    return problem.solve(region, rtol, rtol)


@dataclass(frozen=True)
class SteadyStateEquations:
    """The unknowns are the states, the controls if there is a target, and `outputs`, in that order.

    Attributes
    ----------
    model : DenseModel
        The linearisation of `plant`.
    outputs, regulated : list of int
        The outputs to solve for, and those among them that have a target.
    linear : ndarray
        The solution to first order is ``linear @ ω``.
    target : callable or None
        From states of the generator, as rows, to the deviations of the regulated outputs.
    """

    plant: NonlinearPlant
    model: DenseModel
    generator: SignalGenerator
    outputs: list[int]
    regulated: list[int]
    linear: Array
    target: Batch | None

    def solve(
        self, region: Region, aim: float, rtol: float, most_terms: int = NONLINEAR_TERMS
    ) -> SteadyStateMap:
        """The steady state on `region`: to the accuracy `aim` if possible, and `rtol` at least."""
        equations = self._equations()
        self._require_equilibrium(equations, region)
        # A constant may have no steady state of the other sign, which nobody has asked for.
        regions = [region]
        if region.constants and region.has_interior:
            regions.append(replace(region, lowest_constant=0.0))
        for own in regions:
            try:
                found = (continuation := Continuation(equations, own, most_terms)).solve(aim)
            except ContinuationStopped as stopped:
                error = self._resonance_error(equations, region) or explain_stop(
                    stopped, bool(self.target)
                )
                continue
            if found.error <= rtol:
                if not self.target and self.model.spectrum(SERIAL).stable:
                    _warn_if_unstable(continuation.stability(found))
                return self._as_map(found, equations, own)
            error = self._resonance_error(equations, region) or _accuracy_error(found, rtol)
        raise error

    def _as_map(self, found: Solution, equations: Equations, region: Region) -> SteadyStateMap:
        signals = self.model.signals
        labels = self.plant.sys.state_labels + signals.control_labels * bool(self.target)
        return SteadyStateMap(
            equations.offsets,
            self.linear,
            found.error,
            region,
            (*labels, *signals.output_labels(self.outputs)),
            found.basis,
            found.coefficients,
        )

    def _equations(self) -> Equations:
        plant, model, outputs, L = self.plant, self.model, self.outputs, self.generator.L
        u = model.signals.controls if self.target else []
        n, m, p = model.order, len(u), len(outputs)
        kept = [*range(n), *(n + index for index in outputs)]
        aimed = np.equal.outer(self.regulated, outputs)

        def at(omega: Array) -> Batch:
            d, target = omega @ L.T, self.target(omega) if self.target else omega[:, :0]
            idle = np.zeros((len(omega), len(plant.control_offset)))

            def F(z: Array) -> Array:
                x, controls, y = np.hsplit(z, [n, n + m])
                values = plant.evaluate(x, controls if m else idle, d)[:, kept]
                values[:, n:] -= y
                return np.hstack([values, y @ aimed.T - target])

            return F

        jacobian = np.block(
            [
                [
                    model.timebase.rate_of_change(model.A),
                    model.B[:, u] / model.timebase.step,
                    np.zeros((n, p)),
                ],
                [model.C[outputs], model.D[outputs][:, u], -np.eye(p)],
                [np.zeros((len(aimed), n + m)), aimed],
            ]
        )
        offsets = np.concatenate(
            [plant.state, plant.control_offset[:m], plant.output_offset[outputs]]
        )
        drift = model.timebase.rate_of_change(self.generator.S)
        return Equations(at, n, jacobian, self.linear, drift, np.arange(n + m), offsets)

    def _require_equilibrium(self, equations: Equations, region: Region) -> None:
        plant, n = self.plant, equations.order
        motion = region.states(*region.basis(1).points(20)) @ self.linear.T
        terms = equations.scales(motion, equations.jacobian)[1][:n]
        terms = terms + np.abs(equations.jacobian[:n]) @ np.abs(equations.offsets)
        at_rest = 0 * plant.state, 0 * plant.control_offset, 0 * plant.disturbance_offset
        rates = plant.rate(0.0, *at_rest)
        if (moves := np.abs(rates) / terms).max(initial=0) > _EQUILIBRIUM_TOLERANCE:
            worst = moves.argmax()
            raise MomentError(
                "operating_point is not an equilibrium: the state "
                f"{plant.sys.state_labels[worst]!r} changes at the rate {rates[worst]:.4g} there. "
                "ct.find_operating_point finds one from that guess."
            )

    def _resonance_error(self, equations: Equations, region: Region) -> MomentError | None:
        """The error for a low harmonic that lies on a pole, or with a target on a zero."""
        J, n, timebase = equations.jacobian, equations.order, self.model.timebase
        if len(J) != J.shape[1] or not region.omega.size:
            return None
        roots = scipy.linalg.eigvals(J, np.diag(np.arange(len(J)) < n).astype(float))
        rates = region.rates(region.basis(5).harmonics)
        hits = np.abs(rates[:, None] - roots[np.isfinite(roots)]) < 1e-6 * region.omega.min()
        if not hits.any():
            return None
        mode = timebase.steady + timebase.step * complex(min(rates[hits.any(axis=1)], key=abs))
        kind, error = ("zero", NotAssignableError) if self.target else ("pole", SharedSpectrumError)
        return error(
            "the nonlinearity makes harmonics of the tones, and one of them meets the plant's "
            f"{kind} at {name_mode(mode)}, so there is no steady state. Move the tone, or change "
            "the plant.",
            modes=[mode],
        )


def explain_stop(
    stopped: ContinuationStopped, has_target: bool, what: str = "the steady state"
) -> MomentError:
    """The error for a steady state that could not be followed to the asked amplitude."""
    kink = "is not smooth along the motion, as abs, sign and clip are not, or bends too sharply"
    cause = f"it ceases to exist, or the plant {kink}"
    if stopped.cause is Undefined:
        cause = "the plant returns NaN or infinity"
    elif stopped.cause is None:
        cause = f"no polynomial within the limits fits it: {cause}"
    return (NotAssignableError if has_target else MomentError)(
        f"{what} could be followed only to {100 * stopped.share:.3g} % of the generator's initial "
        f"state. Beyond that {cause}. Scale the generator down to less than that share."
    )


def _warn_if_unstable(motion: Floquet) -> None:
    if motion.decay_rate <= 0:
        warnings.warn(
            "the plant is stable at the operating point, but not along this steady motion, so it "
            f"does not settle there: deviations grow at the rate {-motion.decay_rate:.3g}.",
            stacklevel=6,
        )


def _accuracy_error(found: Solution, rtol: float) -> AccuracyError:
    return AccuracyError(
        f"the steady state was found only to {found.error:.1g}, above rtol={rtol:g}, with a "
        f"polynomial of degree {found.basis.degree}. The plant is not smooth along the motion, as "
        "abs, sign and clip are not, or the signals are too large for so many tones and constants, "
        "or near where the steady state ceases to exist. Raise rtol, or lower the amplitudes."
    )
