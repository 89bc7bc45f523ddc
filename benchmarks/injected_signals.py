"""Plants under injected signals, simulated exactly behind a hold, with their true responses."""

from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.linalg
import scipy.signal

s = ct.tf("s")


@dataclass(frozen=True)
class Rig:
    """A continuous plant with a delay, whose inputs are held for `dt`."""

    system: ct.StateSpace
    dt: float
    delay: float = 0.0

    def __call__(self, omega):
        return self.system(1j * omega, squeeze=False) * np.exp(-1j * omega * self.delay)

    def flow(self, time):
        """The matrices that take the state and a held input through that time."""
        A, B, n = self.system.A, self.system.B, self.system.nstates
        flow = scipy.linalg.expm(np.pad(np.hstack([A, B]), [(0, B.shape[1]), (0, 0)]) * time)
        return flow[:n, :n], flow[:n, n:]

    def sampled(self):
        whole, part = divmod(self.delay + 1e-9 * self.dt, self.dt)
        (late, new), (early, old) = self.flow(self.dt - part), self.flow(part)
        C, (p, m) = self.system.C, self.system.D.shape
        A = np.block([[late @ early, late @ old], [np.zeros((m, len(late) + m))]])
        plant = ct.ss(A, np.vstack([new, np.eye(m)]), np.pad(C, [(0, 0), (0, m)]), 0, self.dt)
        for _ in range(int(whole)):  # at the outputs, so that the plant's own states come first
            plant = ct.ss(np.zeros((p, p)), np.eye(p), np.eye(p), 0, self.dt) * plant
        return plant


def filtered(system, inputs):
    """The outputs of a discrete system from rest, state by state in its Schur form."""
    T, Z = scipy.linalg.schur(system.A, "complex")
    drive, x = Z.conj().T @ system.B @ inputs, np.zeros((len(T), inputs.shape[1]), complex)
    for i in reversed(range(len(T))):
        x[i] = scipy.signal.lfilter([0, 1], [1, -T[i, i]], drive[i] + T[i, i + 1 :] @ x[i + 1 :])
    return (system.C @ Z @ x).real + system.D @ inputs


def noise(rng, count, channels=1):
    return rng.standard_normal((channels, count))


def chirp(rng, count, channels=1):
    """From 3 cycles a record to a quarter of the sampling rate; upwards, and then downwards."""
    sweep = scipy.signal.chirp(np.arange(count), 3 / count, count, 0.25, "logarithmic")
    return np.sqrt(2) * np.array([sweep, sweep[::-1]])[:channels]


def multisine(rng, count, channels=1, periods=4):
    """Every harmonic up to a quarter of the sampling rate, with random phases."""
    period = count // periods
    lines = np.zeros((channels, period // 2 + 1), complex)
    lines[:, 1 : period // 4] = np.exp(2j * np.pi * rng.random((channels, period // 4 - 1)))
    signals = np.fft.irfft(lines, period)
    return np.tile(signals / signals.std(), periods + 1)[:, :count]


def tones(rng, count, channels=1):
    """Thirty sinusoids that have no common period."""
    angles = 2 * np.pi * np.geomspace(40.3 / count, 0.2, 30)
    return np.sin(np.outer(angles, np.arange(count)) + 7 * rng.random((30, 1))).sum(0)[None] / 4


def record(rig, injected, rng, sensor_noise, K=None, load=0.0):
    """Times, outputs and inputs. With a controller, ``u = injected − K y``."""
    plant, (m, count) = rig.sampled(), injected.shape
    loads = load * rng.standard_normal((m, count))
    errors = np.reshape(sensor_noise, (-1, 1)) * rng.standard_normal((plant.noutputs, count))
    u = injected
    if K is not None:
        S = ct.feedback(ct.ss([], [], [], np.eye(m), rig.dt), K * plant)
        u = filtered(S, injected + loads) - filtered(ct.feedback(K, plant), errors) - loads
        y = filtered(ct.feedback(plant, K), injected + loads - filtered(K, errors))
    else:
        y = filtered(plant, u + loads)
    return rig.dt * np.arange(count), y + errors, u


def stage(velocity=False):
    """A mass with two resonances, at 5 kHz."""
    modes = [(1 / 3, 2, 0), (-0.3, 36, 900), (0.2, 112, 2800)]
    A = scipy.linalg.block_diag(*([[0, w or 1], [-w, -c]] for _, c, w in modes))
    B = np.ravel([[0, gain / (w or 1)] for gain, _, w in modes])[:, None]
    C = np.array([[1.0, 0] * 3])
    return Rig(ct.ss(A, B, np.vstack([C, C @ A]) if velocity else C, 0), 2e-4, 3e-4)


def weak_pd(dt, crossover=30.0, mass=3.0):
    """Discrete, for a mass."""
    gain = mass * crossover**2 / 2.2
    return ct.ss(gain * (2 * s / crossover + 1) / (s / (10 * crossover) + 1)).sample(dt, "tustin")


def stage_with_friction(rig, seed, friction=2.0, force=40.0, encoder=1e-7, seconds=10.0):
    """Times, outputs, the force and the injected noise, under the weak PD and Coulomb friction."""
    rng, plant, K = np.random.default_rng(seed), rig.sampled(), weak_pd(rig.dt)
    count = round(seconds / rig.dt)
    injected, errors = force * rng.standard_normal(count), rng.standard_normal((count, 2))
    errors = (errors * [encoder, encoder / rig.dt])[:, : plant.noutputs]
    # Friction opposes the speed of the mass, which is the second state.
    drag = np.pad(rig.flow(rig.dt)[1][:, 0], (0, plant.nstates - rig.system.nstates)) * friction
    A, B, C, (a, b, c, d) = plant.A, plant.B[:, 0], plant.C, (x.item() for x in ct.ssdata(K))
    x, state, y, u = np.zeros(plant.nstates), 0.0, errors, np.empty(count)
    for k in range(count):
        y[k] += C @ x
        u[k], state = injected[k] - c * state - d * y[k, 0], a * state + b * y[k, 0]
        x = A @ x + B * u[k] - drag * np.sign(x[1])
    return rig.dt * np.arange(count), y.T, u, injected
