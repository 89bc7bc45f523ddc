"""Judge a nonlinear design by simulating its compensator on the plant's own equations."""

import numpy as np
import scipy.integrate


def steady_motion_faults(problem, design, settling_time):
    if not design.reached_from_rest:
        return
    # The nonlinear loop may be slower than its linearisation, so a long run has the last word.
    for horizon in (2.5 * settling_time, 12 * settling_time):
        left = _error_left(problem, design.compensator, max(horizon, 20 / problem.speed))
        if left < 0.01 + 10 * problem.options.get("rtol", 0):
            return
    yield "steady state", f"the nonlinear loop keeps {left:.2g} of its largest error"


def _error_left(problem, K, horizon):
    """The largest error in the last tenth of a run from rest, relative to the largest of all.

    Where the moment is to be preserved, the error is the control's distance from its rest.
    """
    e, dt, (S, L, start) = problem.model.equations, problem.dt, problem.generator
    f, h = (compile(f"[{', '.join(v)}]", "plant", "eval") for v in (e.derivatives, e.outputs))
    rest = e.evaluate(e.outputs, e.states, e.inputs)
    n, output, seen = len(e.states), problem.regulated[0], list(problem.measured)

    def signals(t, z):
        x, omega, xi = z[:n], z[n : n + len(S)], z[n + len(S) :]
        names, v = {"np": np, "x": x}, L @ omega
        y, r = np.array(eval(h, names)), rest.copy()
        r[output] += v[1] if problem.tracks else 0
        read = (r - y if problem.tracks else y)[seen]
        control = K.output(t, xi, read)[0]
        names["u"] = u = np.array([control, *e.inputs[1:]])
        u[problem.model.loads[0]] += v[0]
        slope = np.array(eval(f, names))
        update = np.concatenate(
            [x + dt * slope if dt else slope, S @ omega, K.dynamics(t, xi, read)]
        )
        preserved = problem.function == "preserve_moment"
        return update, control - e.inputs[0] if preserved else (r - y)[output]

    z = np.concatenate([e.states, start, np.zeros(K.nstates)])
    if dt:
        errors = []
        for k in range(int(horizon / dt)):
            z, error = signals(k * dt, z)
            errors.append(error)
    else:
        times = np.linspace(0, horizon, 400)
        run = scipy.integrate.solve_ivp(
            lambda t, z: signals(t, z)[0], (0, horizon), z, "LSODA", times, rtol=1e-6, atol=1e-12
        )
        if not run.success:
            return np.inf
        errors = [signals(t, z)[1] for t, z in zip(times, run.y.T, strict=True)]
    errors = np.abs(errors)
    idle = errors.max() <= 1e-6 * abs(e.inputs[0]) and problem.function == "preserve_moment"
    return 0.0 if idle else errors[-len(errors) // 10 :].max() / max(errors.max(), 1e-300)
