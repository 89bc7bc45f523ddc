"""Independent routes to the answers, and random problems. Nothing here calls the solvers tested."""

import control as ct
import mpmath
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

import control_moment as cm

s = ct.tf("s")
STEP, RAMP, tone = (
    cm.SignalGenerator.constant(),
    cm.SignalGenerator.ramp(),
    cm.SignalGenerator.sinusoid,
)
blkdiag = scipy.linalg.block_diag


def osc(w):
    return np.array([[0.0, w], [-w, 0.0]])


def close(found, expected, rtol=1e-9, size=None):
    """Assert agreement in norm. The default leaves seven digits for the conditioning of a draw."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    size = np.linalg.norm(expected) if size is None else size
    assert np.linalg.norm(found - expected) <= rtol * size


def kronecker_solve(A, S, R):
    """Solve X S = A X + R as one linear system."""
    n, nu = R.shape
    system = np.kron(S.T, np.eye(n)) - np.kron(np.eye(nu), A)
    return np.linalg.solve(system, R.ravel(order="F")).reshape((n, nu), order="F")


def kronecker_moment(A, B, C, D, S, L):
    return C @ kronecker_solve(A, S, B @ L) + D @ L


def precise_moment(A, B, C, D, S, L):
    """The same in 50 digits."""
    with mpmath.workdps(50):
        A, B, C, D, S, L = (
            np.vectorize(mpmath.mpf)(np.asarray(x, float)) for x in (A, B, C, D, S, L)
        )
        n, nu = len(A), len(S)
        system = np.kron(S.T, np.eye(n, dtype=int)) - np.kron(np.eye(nu, dtype=int), A)
        x = mpmath.lu_solve(mpmath.matrix(system.tolist()), list((B @ L).ravel(order="F")))
        return (C @ np.array(list(x)).reshape((n, nu), order="F") + D @ L).astype(float)


def parts(plant):
    """A, B, C, D, P, Q of a Plant."""
    u = plant.control_indices
    return plant.A, plant.B[:, u], plant.C, plant.D[:, u], plant.P, plant.Q


def loop_matrices(plant, K, measured=None):
    """The loop u = +K y, from the disturbances to all outputs, by block algebra."""
    A, B, C, D, P, Q = parts(plant)
    pick = np.eye(len(C)) if measured is None else np.eye(len(C))[measured]
    G, J = K.B @ pick, K.D @ pick
    u = np.linalg.solve(np.eye(B.shape[1]) - J @ D, np.hstack([J @ C, K.C, J @ Q]))
    y = np.hstack([C, np.zeros((len(C), K.nstates)), Q]) + D @ u
    order = len(A) + K.nstates
    dynamics = np.hstack([blkdiag(A, K.A), np.vstack([P, np.zeros((K.nstates, P.shape[1]))])])
    dynamics = dynamics + np.vstack([B @ u, G @ y])
    return dynamics[:, :order], dynamics[:, order:], y[:, :order], y[:, order:]


def decay_rate(A, dt=0):
    poles = np.linalg.eigvals(A)
    if dt:
        return -np.log(max(np.abs(poles).max(initial=0), 1e-300)) / dt
    return -poles.real.max(initial=-np.inf)


def same_poles(found, expected, rtol=1e-6):
    assert len(found) == len(expected)
    distances = np.abs(np.asarray(expected)[:, None] - found)
    assert (
        distances[scipy.optimize.linear_sum_assignment(distances)].max()
        <= rtol * np.abs(expected).max()
    )


def assert_solves(design, regulated=slice(None), measured=None, plant=None, rtol=1e-8):
    """The design's compensator makes the plant stable, with the moment that was asked for."""
    plant = design.plant if plant is None else plant
    A, B, C, D = loop_matrices(plant, design.compensator, measured)
    assert decay_rate(A, plant.dt) > 0
    M = kronecker_moment(A, B, C, D, design.generator.S, design.generator.L)[regulated]
    size = 1.0 if design.M_open is None else np.linalg.norm(design.M_open) or 1.0
    close(M, design.M_des, rtol, size)


def random_plant(rng, n=5, m=2, p=2, q=3, stable=False, dt=0):
    A = rng.standard_normal((n, n)) / np.sqrt(n)
    if stable:
        A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(n)
    A = scipy.linalg.expm(A * dt) if dt else A
    B, C, D, P, Q = (rng.standard_normal(x) for x in [(n, m), (p, n), (p, m), (n, q), (p, q)])
    return cm.Plant(ct.ss(A, B, C, D, dt), P, Q)


def random_basis(rng, n):
    """A change of basis with a condition number of at most 4."""
    U, _, Vh = np.linalg.svd(rng.standard_normal((n, n)))
    return U * rng.uniform(0.5, 2, n) @ Vh


def disguised(rng, matrix):
    T = random_basis(rng, len(matrix))
    return np.linalg.solve(T, matrix @ T)


def in_basis(plant, T):
    A, B, C, D, P, Q = parts(plant)
    inverse = np.linalg.inv(T)
    return cm.Plant(ct.ss(inverse @ A @ T, inverse @ B, C @ T, D, plant.dt), inverse @ P, Q)


def heated_rod(n, inputs=1, **options):
    """Heaters and sensors side by side, on a rod whose slowest pole is near −π²."""
    A = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    x = np.linspace(0, 1, n)[:, None]
    B = np.exp(-(((x - np.linspace(0.3, 0.7, inputs)) / 0.1) ** 2))
    return cm.SparsePlant(A, B, B.T / n, **options)


def gaussian_rod(n, width=0.05, flow=0, reaction=0):
    """A heater and a sensor with tails far below the rounding of their peaks."""
    x, A = (np.arange(n) + 0.5) / n, heated_rod(n).A
    slope = scipy.sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(n, n)) * n
    B, C = (np.exp(-(((x - centre) / width) ** 2)) for centre in (0.2, 0.35))
    return cm.SparsePlant(A - flow * slope + reaction * scipy.sparse.eye_array(n), B, C / n)


def densified(plant):
    """A SparsePlant with an invertible E as a Plant."""
    E = np.eye(plant.nstates) if plant.E is None else plant.E.toarray()
    sys = ct.ss(
        np.linalg.solve(E, plant.A.toarray()),
        np.linalg.solve(E, plant.B),
        plant.C,
        plant.D,
        plant.dt,
    )
    return cm.Plant(sys) if plant.P is None else cm.Plant(sys, np.linalg.solve(E, plant.P), plant.Q)


def response(sys, points):
    """(points, outputs, inputs), by one dense solve for each point."""
    sys = ct.ss(sys)
    pencil = np.asarray(points)[:, None, None] * np.eye(sys.nstates) - sys.A
    return sys.C @ np.linalg.solve(pencil, sys.B[None]) + sys.D


def peaks(G, K, low, high):
    """Those of S, T and K S for one loop ``u = K (r − y)``, which must be stable."""
    G = ct.ss(G)
    assert decay_rate(ct.feedback(G * K).A, G.dt) > 0
    omega = np.geomspace(low, min(high, np.pi / G.dt) if G.dt else high, 6000)
    x = np.exp(1j * omega * G.dt) if G.dt else 1j * omega
    g, k = response(G, x)[:, 0, 0], response(K, x)[:, 0, 0]
    return tuple(np.abs(top / (1 + g * k)).max() for top in (1, g * k, k))


def settled_at(times, transient):
    """The last time at which a transient is beyond 2 % of its peak."""
    return times[np.abs(transient) > 0.02 * np.abs(transient).max()][-1]


MOTOR = 2122 / (s * (s + 59.2))
COLUMN = ct.tf(
    [[[12.8], [-18.9], [3.8]], [[6.6], [-19.4], [4.9]]],
    [[[16.7, 1], [21, 1], [14.9, 1]], [[10.9, 1], [14.4, 1], [13.2, 1]]],
)
WOOD_BERRY = cm.DelayPlant(COLUMN, [[1, 3, 8], [7, 3, 3]], disturbance_indices=[2])
