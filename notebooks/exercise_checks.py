"""Checks for 03_exercises.ipynb and 03_solutions.ipynb.

No answer is stored here. Each check computes with the library, and returns a hint if the answer
is wrong.
"""

import control as ct
import numpy as np

import control_moment as cm

STEP = cm.SignalGenerator.constant()
RAMP = cm.SignalGenerator.ramp()
TONE = cm.SignalGenerator.sinusoid(2.0)
LAG = ct.tf(1, [1, 1])


def check(number, answer):
    """Print the verdict on an answer. Return True or False, or None if there is no answer."""
    if answer is None:
        print(f"Exercise {number}: not answered yet.")
        return None
    try:
        hint = _CHECKS[number](answer)
    except (_WrongForm, cm.MomentError) as error:
        hint = str(error)
    print(f"Exercise {number}: " + (f"not right yet. {hint}" if hint else "correct."))
    return not hint


class _WrongForm(Exception):
    """The answer is not the kind of object that the exercise asks for."""


def _matrix(answer, rows, columns):
    form = "a real number" if rows * columns == 1 else f"a real {rows} × {columns} matrix"
    try:
        values = np.asarray(answer).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise _WrongForm(f"Give {form}.") from None
    flat = values.ndim < 2 and 1 in (rows, columns) and values.size == rows * columns
    if not (flat or values.shape == (rows, columns)) or not np.isfinite(values).all():
        raise _WrongForm(f"Give {form}.")
    return values.reshape(rows, columns)


def _system(answer):
    linear = isinstance(answer, ct.StateSpace | ct.TransferFunction)
    if not (linear and answer.issiso() and answer.isctime()):
        raise _WrongForm("Give a continuous-time ct.tf or ct.ss with one input and one output.")
    try:
        return ct.ss(answer)
    except ValueError:
        raise _WrongForm("Give a proper system: no more zeros than poles.") from None


def _close(actual, wanted):
    """Equal, to the three significant digits of a calculation by hand."""
    return np.allclose(actual, wanted, rtol=5e-3, atol=1e-6)


def _show(values):
    return (np.ravel(values).round(4) + 0).tolist()


def _constant(answer):
    if not _close(_matrix(answer, 1, 1), ct.moment(ct.tf([1, 6], [1, 3, 2]), STEP)):
        return "With S = 0 the equation is 0 = A Π + B, so M = D − C A⁻¹ B. Which value of W is it?"


def _generator(answer):
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        return "Give a pair (S, L)."
    S, L = _matrix(answer[0], 3, 3), _matrix(answer[1], 1, 3)
    wanted = STEP + cm.SignalGenerator.sinusoid(4.0)
    if not _close(np.poly(S), np.poly(wanted.S)):
        return (
            f"Your S has the eigenvalues {_show(np.linalg.eigvals(S))}. "
            "It needs λ as an eigenvalue for each exp(λ t) in the signal."
        )
    if np.linalg.matrix_rank(ct.obsv(S, L)) < wanted.nstates:
        return "S is right, but L hides one of its modes: (L, S) must be observable."


def _tone(answer):
    M, wanted = _matrix(answer, 1, 2), ct.moment(LAG, TONE)
    if _close(M, wanted):
        return None
    if _close(np.linalg.norm(M), np.linalg.norm(wanted)):
        return "The amplitude is right, the phase is not. The sine comes first; the output lags."
    return "Here M = Π. Write Π S = −Π + L as two equations in the two entries of Π."


def _manifold(answer):
    sys = ct.ss([[-1, 1], [0, -2]], [[0], [2]], [[1, 0]], 0)
    Pi, wanted = _matrix(answer, 2, 2), cm.invariant_manifold(sys, RAMP)
    if not _close(Pi[:, 0], wanted[:, 0]):
        return "Start with the first column of Π S = A Π + B L. It reads 0 = A π₁ + B."
    if not _close(Pi, wanted):
        return "The first column π₁ is right. The second column of the equation is π₁ = A π₂."


def _sampled(answer):
    if not _close(_matrix(answer, 1, 1), ct.moment(ct.ss(0.5, 1, 1, 0, dt=True), -1, 1)):
        return "Put x[k] = Π (−1)^k into the difference equation, and solve for Π."


def _ramp_error(answer):
    k = _matrix(answer, 1, 1).item()
    if k <= 0:
        return "The loop is stable only for k > 0."
    error = ct.moment(ct.feedback(1, ct.tf(k, [1, 2, 0])), RAMP)
    if not _close(error, [0, 0.1]):
        return (
            f"With your gain the error settles to {error[0, 1]:.4g}. "
            "Expand 1 / (1 + k G(s)) about s = 0, and keep the term in s."
        )


def _cancel(answer):
    M_c, plant = _matrix(answer, 1, 2), cm.Plant(LAG, Q=1)
    M_open, change = ct.moment(plant, TONE), ct.moment_transfer_operator(plant, TONE)(M_c)
    if _close(change, M_open):
        return "That doubles the disturbance. Check the sign."
    if not _close(change, -M_open):
        return (
            f"Your control leaves the moment {_show(M_open + change)}. "
            "Which x makes y zero, and which u = x' + x produces that x?"
        )


def _motor(answer):
    motor = cm.Plant(ct.ss([[0, 1], [0, -2]], [[0], [4]], [[1, 0]], 0), P=[[0], [-3]])
    if not _close(_matrix(answer, 1, 1), cm.solve_regulator_equations(motor, STEP)[1]):
        return "At rest both derivatives are zero. Put that into the second state equation."


def _internal_model(answer):
    loop = ct.feedback(ct.ss(LAG), _system(answer))
    if loop.poles().real.max() > -1e-9:
        return (
            f"The loop is not stable: its poles are {_show(loop.poles())}. "
            "Choose the numerator of K to place them. The feedback is negative here."
        )
    for name, generator in [("constant", STEP), ("tone", TONE)]:
        if not _close(left := ct.moment(loop, generator), 0):
            return f"The {name} leaves the moment {_show(left)}. K needs its modes as poles."


def _assign(answer):
    loop = cm.close_loop(ct.tf(1, [1, -1]), _system(answer))
    slowest = loop.poles().real.max()
    if slowest > -1e-9:
        return "The loop is not stable. K is connected as u = +K y, as assign_moment returns it."
    if not _close(M := ct.moment(loop, TONE), [0, 0.1]):
        return f"Your loop has the moment {_show(M)}. Its entries multiply sin 2t and cos 2t."
    if slowest > -3 + 1e-6:
        return f"The moment is right, but a pole has the real part {slowest:.3g}. Use decay_rate."


def _blocking_zero(answer):
    frequency = _matrix(answer, 1, 1).item()
    if frequency <= 0:
        return "Give a positive frequency, in rad/s."
    A = [[0, 1, 0, 0], [-5.5, -1, 4.5, 0], [0, 0, 0, 1], [9, 0, -9, 0]]
    plant = cm.Plant(ct.ss(A, [[0], [1], [0], [0]], [[1, 0, 0, 0]], 0), Q=1)
    if ct.assignability(plant, cm.SignalGenerator.sinusoid(frequency), 0):
        return (
            f"A tone of {frequency:.6g} rad/s can be rejected. At which exact frequency can "
            "the second mass swing while the first stands still?"
        )


def _unreachable(answer):
    rooms = cm.Plant(ct.ss([[-2, 1], [1, -2]], [[3], [0]], np.eye(2), 0), P=[[-3], [-3]])
    M = _matrix(answer, 2, 1)
    if not _close(M, cm.closest_moment(rooms, STEP, M)):
        return "No constant u gives those temperatures. Find them as M_open + T_S(u) first."
    if not _close(M, cm.closest_moment(rooms, STEP, 0)):
        return "That is reachable, but not the closest. Minimise y₁² + y₂² over u."


def _reduce(answer):
    model = _system(answer)
    if model.nstates != 1 or model.D.any() or model.poles().real.max() >= 0:
        return "Give a stable model of the form b / (s + a)."
    M, wanted = ct.moment(model, RAMP), ct.moment(ct.tf(2, [1, 3, 2]), RAMP)
    if not _close(M[0, 0], wanted[0, 0]):
        return "The outputs drift apart. Match W(0) first."
    if not _close(M, wanted):
        return "The slope is right, but the offset is not. Match W'(0) as well."


_CHECKS = {
    1: _constant,
    2: _generator,
    3: _tone,
    4: _manifold,
    5: _sampled,
    6: _ramp_error,
    7: _cancel,
    8: _motor,
    9: _internal_model,
    10: _assign,
    11: _blocking_zero,
    12: _unreachable,
    13: _reduce,
}
