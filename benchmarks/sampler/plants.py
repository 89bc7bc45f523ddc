"""Plants that engineers have, in physical units. To add one, write a function under `@family`."""

from dataclasses import dataclass

import numpy as np

from .model import Equations, Model, System, rounded

FAMILIES = {"lumped": [], "distributed": [], "nonlinear": []}


@dataclass(frozen=True)
class Sample:
    """A plant with all of its controls, disturbances and sensors.

    The first `regulated` outputs can be regulated, by as many of the first controls. `speed` is a
    plausible crossover. `sizes` are those of a reference and a load, for a nonlinear plant.
    """

    model: Model
    regulated: int
    speed: float
    sizes: tuple | None = None


def family(group):
    def register(function):
        FAMILIES[group].append(function)
        return function

    return register


def between(rng, low, high):
    """A number of three digits, uniform in its logarithm."""
    return rounded(np.exp(rng.uniform(np.log(low), np.log(high))))


def linear(A, B, P, C, speed, *, regulated=1, D=None, delay=0.0):
    A = rounded(np.atleast_2d(A), 4)
    B, P = (np.reshape(M, (len(A), -1)) for M in (B, P))
    inputs, C = rounded(np.hstack([B, P]), 4), rounded(np.atleast_2d(C), 4)
    zero = np.zeros((len(C), inputs.shape[1]))
    system = System(A, inputs, C, zero if D is None else rounded(zero + D, 4))
    return Sample(Model(system, B.shape[1], rounded(zero + delay)), regulated, speed)


def nonlinear(derivatives, outputs, states, inputs, speed, sizes):
    """The first input is the control, and a second one is a disturbance."""
    numbers = (tuple(float(value) for value in values) for values in (states, inputs))
    equations = Equations(tuple(derivatives), tuple(outputs), *numbers)
    system = equations.linearised()
    return Sample(Model(system, 1, np.zeros_like(system.D), equations), 1, speed, sizes)


def _motor(rng):
    R, k = between(rng, 0.5, 10), between(rng, 0.02, 0.5)
    mechanical = between(rng, 0.01, 0.3)
    L, J = R * mechanical / between(rng, 5, 100), mechanical * k**2 / R
    return np.array([[-0.02 / mechanical, k / J], [-k / L, -R / L]]), L, J, mechanical


@family("lumped")
def motor_speed(rng):
    A, L, J, lag = _motor(rng)
    return linear(A, [0, 1 / L], [-1 / J, 0], [[9.549, 0], [0, 1]], 3 / lag)


@family("lumped")
def servo(rng):
    inner, L, J, lag = _motor(rng)
    A = np.block([[0, 1, 0], [np.zeros((2, 1)), inner]])
    return linear(A, [0, 0, 1 / L], [0, -1 / J, 0], np.eye(3), 1.5 / lag)


@family("lumped")
def flexible_drive(rng):
    J, omega = between(rng, 1e-4, 1), between(rng, 30, 600)
    load = J * between(rng, 0.3, 4)
    k = omega**2 * J * load / (J + load)
    c = 2 * between(rng, 0.01, 0.1) * k / omega
    friction = 0.01 * omega * rng.integers(2)
    A = [[-c / J - friction, c / J, -k / J], [c / load, -c / load, k / load], [1, -1, 0]]
    C = np.eye(3)[rng.permutation(2)]
    return linear(A, [1 / J, 0, 0], [0, -1 / load, 0], C, omega / 5)


@family("lumped")
def oven(rng):
    slow, gain = between(rng, 100, 3000), between(rng, 0.5, 5)
    heater, probe = slow / between(rng, 3, 15), slow / between(rng, 10, 60)
    A = [[-1 / heater, 0, 0], [1 / slow, -1 / slow, 0], [0, 1 / probe, -1 / probe]]
    C = [[0, 0, 1], [1, 0, 0]]
    return linear(A, [gain / heater, 0, 0], [0, 1 / slow, 0], C, 1 / heater)


@family("lumped")
def heat_exchanger(rng):
    """Its second sensor repeats the disturbance."""
    lag = between(rng, 10, 100)
    valve = lag / between(rng, 3, 10)
    A, B = [[-1 / lag, between(rng, 0.2, 3) / lag], [0, -1 / valve]], [0, 1 / valve]
    return linear(A, B, [1 / lag, 0], [[1, 0], [0, 0]], 2 / lag, D=[[0, 0], [0, 1]])


@family("lumped")
def paper_machine(rng):
    lag = between(rng, 5, 100)
    delay = lag * between(rng, 0.2, 5)
    return linear(-1 / lag, between(rng, 0.1, 10) / lag, 1 / lag, 1, 0.5 / delay, delay=delay)


@family("lumped")
def surge_tank(rng):
    area, valve = between(rng, 0.5, 50), between(rng, 2, 30)
    A = [[0, 1 / area], [0, -1 / valve]]
    return linear(A, [0, 1e-3 / valve], [-1 / area, 0], np.eye(2), 0.3 / valve)


@family("lumped")
def boiler_drum(rng):
    """The level first moves the wrong way."""
    lag, gain = between(rng, 5, 40), between(rng, 0.01, 0.1)
    zero = between(rng, 0.3, 2) / lag
    B = [gain, -gain * (1 + 1 / (zero * lag))]
    return linear([[0, 0], [0, -1 / lag]], B, [-gain, 0], [1, 1], 0.25 * min(zero, 1 / lag))


@family("lumped")
def water_turbine(rng):
    water, gate, inertia = between(rng, 0.5, 4), between(rng, 0.2, 0.5), between(rng, 6, 12)
    A = [[-1 / inertia, 1 / inertia, -2 / inertia], [0, -2 / water, 6 / water], [0, 0, -1 / gate]]
    C = [[50, 0, 0], [0, 0, 1]]
    return linear(A, [0, 0, 1 / gate], [-1 / inertia, 0, 0], C, 0.3 / water)


@family("lumped")
def buck_converter(rng):
    L, C = between(rng, 1e-5, 1e-3), between(rng, 1e-5, 1e-3)
    R, supply = np.sqrt(L / C) * between(rng, 0.7, 8), between(rng, 5, 400)
    A = [[-1 / (R * C), 1 / C], [-1 / L, 0]]
    return linear(A, [0, supply / L], [-1 / C, 0], np.eye(2), 2 / np.sqrt(L * C))


@family("lumped")
def piezo_stage(rng):
    omega, damping = between(rng, 2e3, 3e4), between(rng, 0.01, 0.2)
    amplifier, stroke = omega * between(rng, 0.3, 3), between(rng, 1e-7, 1e-5)
    A = [[0, 1, 0], [-(omega**2), -2 * damping * omega, stroke * omega**2], [0, 0, -amplifier]]
    return linear(A, [0, 0, amplifier], [0, 20, 0], np.eye(2, 3), omega / 6)


@family("lumped")
def flow_loop(rng):
    """A lag with feedthrough."""
    lag, gain = between(rng, 0.5, 10), between(rng, 0.1, 30)
    return linear(-1 / lag, gain / lag, 1 / lag, 1, 2 / lag, D=[gain * between(rng, 0.02, 0.3), 0])


@family("lumped")
def hybrid_car(rng):
    """An engine and a motor drive one speed."""
    mass, engine = between(rng, 900, 3e4), between(rng, 0.3, 1.5)
    A = [[-between(rng, 0.01, 0.05), 1 / mass, 1 / mass], [0, -1 / engine, 0], [0, 0, -20]]
    B = [[0, 0], [3 * mass / engine, 0], [0, 20 * mass]]
    return linear(A, B, [-9.81, 0, 0], [[3.6, 0, 0], [0, 1, 0]], 0.7 / engine)


@family("lumped")
def lane_keeping(rng):
    v, m, a, b, c = between(rng, 8, 35), 1500, 1.2, 1.5, between(rng, 6e4, 1.2e5)
    J, turn = m * a * b, c * (b - a)
    A = [
        [0, v, 1, 0],
        [0, 0, 0, 1],
        [0, 0, -2 * c / (m * v), turn / (m * v) - v],
        [0, 0, turn / (J * v), -c * (a**2 + b**2) / (J * v)],
    ]
    C = [[1, between(rng, 2, 15), 0, 0], [0, 0, 0, 1]]
    return linear(A, [0, 0, c / m, c * a / J], [0, 0, 1 / m, 0.3 / J], C, 2)


@family("lumped")
def aircraft_pitch(rng):
    stiffness = between(rng, 1, 10) * rng.choice([1, 1, -0.2])
    lift, power = between(rng, 0.5, 2), between(rng, 3, 20)
    A = [[0, 1, 0, 0], [0, -1, -stiffness, -power], [0, 1, -lift, -0.1], [0, 0, 0, -20]]
    return linear(A, [0, 0, 0, 20], [0, -stiffness, -lift, 0], 57.3 * np.eye(3, 4), 4)


@family("lumped")
def hovering_craft(rng):
    drag = between(rng, 0.005, 1) * (rng.random() < 0.8)
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, -9.8, -drag, 0], [0, 0, 0, 0]]
    return linear(A, [0, 0, 0.25, between(rng, 3, 8)], [0, 0, 0.25, 0], np.eye(4), 1.5)


@family("lumped")
def crane(rng):
    length, drive = between(rng, 2, 40), between(rng, 0.2, 1)
    swing = 9.81 / length
    A = [[0, 1, 0, 0], [-swing, -0.04 * swing**0.5, swing, 0], [0, 0, 0, 1], [0, 0, 0, -1 / drive]]
    C = [[1, 0, 0, 0], [0, 0, 1, 0]]
    return linear(A, [0, 0, 0, 1 / drive], [0, 1e-3, 0, 0], C, 0.4 * swing**0.5)


@family("lumped")
def levitator(rng):
    pole, coil = between(rng, 20, 100), between(rng, 300, 3000)
    A = [[0, 1, 0], [pole**2, 0, -between(rng, 5, 40)], [0, 0, -coil]]
    return linear(A, [0, 0, coil / 10], [0, 20, 0], [[1e3, 0, 0], [0, 0, 1]], 3 * pole)


@family("lumped")
def exothermic_reactor(rng):
    growth = between(rng, 1e-3, 2e-2)
    jacket = growth * between(rng, 8, 40)
    A = [[growth, 2 * growth], [0, -jacket]]
    return linear(A, [0, jacket], [growth, 0], np.eye(2), 4 * growth)


@family("lumped")
def four_tanks(rng):
    T = [between(rng, 50, 100), between(rng, 50, 100), between(rng, 20, 50), between(rng, 20, 50)]
    split = rng.choice([0.7, 0.65, 0.6, 0.35])
    A = np.diag(-1 / np.array(T)) + np.diag([1 / T[2], 1 / T[3]], 2)
    B = 0.11 * np.array([[split, 0], [0, split], [0, 1 - split], [1 - split, 0]])
    speed = 0.05 if split > 0.5 else 0.004
    return linear(A, B, [0, 0, 0.03, 0], 0.5 * np.eye(4), speed, regulated=2)


@family("lumped")
def column_with_delays(rng):
    """Wood and Berry's column, in minutes, with a feed disturbance and scattered figures."""
    gains = np.array([[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]]) * rng.uniform(0.9, 1.1, (2, 3))
    lags = np.array([[16.7, 21, 14.9], [10.9, 14.4, 13.2]]) * rng.uniform(0.8, 1.2, (2, 3))
    inputs = np.vstack([np.diag(row) for row in gains / lags])
    A, C = np.diag(-1 / lags.ravel()), np.kron(np.eye(2), np.ones(3))
    delay = [[1, 3, 8], [7, 3, 3]]
    return linear(A, inputs[:, :2], inputs[:, 2], C, 0.08, regulated=2, delay=delay)


@family("lumped")
def high_purity_column(rng):
    lag = between(rng, 30, 200)
    B = np.array([[87.8, -86.4], [108.2, -109.6]]) / lag
    P = np.array([7.9, 11.7]) / lag
    return linear(-np.eye(2) / lag, B, P, np.eye(2), 5 / lag, regulated=2)


@family("lumped")
def motor_currents(rng):
    """The d and q axes of a synchronous motor."""
    R, L = between(rng, 0.05, 2), between(rng, 2e-4, 1e-2)
    turning = R / L * between(rng, 0.2, 5)
    A = [[-R / L, turning], [-turning, -R / L]]
    return linear(A, np.eye(2) / L, [0, -1 / L], np.eye(2), 5 * R / L, regulated=2)


@family("lumped")
def heated_zones(rng):
    """Three zones in a row, each with a heater. Two or three are regulated."""
    lag, leak = between(rng, 60, 3000), between(rng, 0.2, 2)
    A = (leak * np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]) - np.eye(3)) / lag
    B = np.diag([between(rng, 0.01, 0.04) for _ in range(3)]) / lag
    P = np.array([[1, 0], [1, 0.3], [1, 1]]) / lag
    return linear(A, B, P, np.eye(3), 4 / lag, regulated=int(rng.integers(2, 4)))


@family("lumped")
def gantry(rng):
    """Two drives carry one beam."""
    mass, drag, coupling = between(rng, 5, 200), between(rng, 1, 20), between(rng, 0.05, 0.4)
    mobility = np.array([[1, -coupling], [-coupling, between(rng, 0.7, 1.4)]]) / mass
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [np.zeros((2, 2)), -drag * np.eye(2)]])
    B = np.vstack([np.zeros((2, 2)), mobility])
    return linear(A, 40 * B, B @ [0.7, 0.3], np.eye(4), 3 * drag, regulated=2)


def _patch(n, start, end):
    return 1.0 * ((np.arange(n) >= start * n) & (np.arange(n) < end * n))


def _second_difference(n):
    return np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)


@family("distributed")
def heated_rod(rng):
    """Two heaters and three probes. A reaction may make it unstable."""
    n, rate = int(rng.choice([40, 40, 80, 80, 320])), between(rng, 1e-4, 1e-1)
    A = rounded(rate * n**2, 2) * _second_difference(n)
    sample = linear(
        A,
        rate * np.transpose([_patch(n, 0.1, 0.3), _patch(n, 0.7, 0.9)]),
        rate * _patch(n, 0.4, 0.6),
        np.array([_patch(n, at, at + 0.1) for at in (0.3, 0.7, 0.5)]) * 10 / n,
        30 * rate,
        regulated=int(rng.integers(1, 3)),
    )
    sample.model.system.A[np.diag_indices(n)] += rounded(14 * rate, 2) * (rng.random() < 0.25)
    return sample


@family("distributed")
def heated_pipe(rng):
    n, transit = int(rng.choice([40, 100])), between(rng, 2, 200)
    flow = rounded(n / transit, 1)
    A = flow * (np.eye(n, k=-1) - np.eye(n) + n // 20 * _second_difference(n))
    C = [np.eye(n)[int(0.8 * n)], np.eye(n)[int(0.4 * n)]]
    return linear(A, _patch(n, 0, 0.2) / transit, _patch(n, 0.3, 0.5) / transit, C, 0.8 / transit)


@family("distributed")
def chain_of_masses(rng):
    n, first = int(rng.choice([10, 25])), between(rng, 5, 500)
    K = rounded((first * n / np.pi) ** 2, 1) * _second_difference(n)
    damping = rounded(0.1 / first, 1) * K
    A = np.block([[np.zeros((n, n)), np.eye(n)], [K, damping]])
    unit = np.eye(2 * n)
    return linear(A, unit[n + n // 3], unit[n + n // 2], unit[[n // 3, n - 2]], 0.3 * first)


@family("nonlinear")
def draining_tanks(rng):
    area, outlet, level = between(rng, 0.05, 5), between(rng, 0.002, 0.05), between(rng, 0.5, 3)
    flow = outlet * np.sqrt(level)
    derivatives = [
        f"({outlet} * np.sqrt(x[1]) - {outlet} * np.sqrt(x[0])) / {area}",
        f"(u[0] - {outlet} * np.sqrt(x[1])) / {rounded(area / 4)}",
    ]
    speed, sizes = flow / level / area, (0.08 * level, 0.08 * flow)
    return nonlinear(derivatives, ["x[0]", "x[1]"], [level, level], [flow], speed, sizes)


@family("nonlinear")
def robot_arm(rng):
    J, gravity = between(rng, 0.01, 10), between(rng, 5, 40)
    angle = rng.choice([0, 0.5, 1.0, 2.5])
    derivatives = ["x[1]", f"u[0] / {J} - {gravity} * np.sin(x[0]) - 0.5 * x[1]"]
    torque, sizes = J * gravity * np.sin(angle), (0.2, 0.1 * J * gravity)
    return nonlinear(derivatives, ["x[0]", "x[1]"], [angle, 0], [torque], 2.5 * gravity**0.5, sizes)


@family("nonlinear")
def car_on_a_hill(rng):
    mass, drag, v = between(rng, 900, 3000), between(rng, 0.3, 0.8), between(rng, 10, 35)
    derivatives = [f"(x[1] - {drag} * x[0] ** 2) / {mass} - 9.81 * np.sin(u[1])"]
    derivatives.append("(4000 * u[0] - x[1]) / 0.5")
    force = drag * v**2
    return nonlinear(derivatives, ["x[0]"], [v, force], [force / 4000, 0], 0.6, (2, 0.03))


@family("nonlinear")
def stirred_reactor(rng):
    dilution, k = between(rng, 1e-3, 1e-1), between(rng, 0.5, 3)
    derivatives = [
        f"{dilution} * (x[1] + u[1] - x[0] - {k} * x[0] ** 2)",
        f"{rounded(5 * dilution)} * (u[0] - x[1])",
    ]
    return nonlinear(derivatives, ["x[0]"], [1, 1 + k], [1 + k, 0], 4 * dilution, (0.15, 0.3))


@family("nonlinear")
def hardening_mount(rng):
    omega, stroke = between(rng, 20, 2000), between(rng, 1e-4, 1e-2)
    spring = f"{rounded(omega**2)} * x[0] * (1 + (x[0] / {stroke}) ** 2)"
    derivatives = ["x[1]", f"u[0] - {spring} - {rounded(0.4 * omega)} * x[1]"]
    sizes = 0.2 * stroke, 0.1 * stroke * omega**2
    return nonlinear(derivatives, ["x[0]", "x[1]"], [0, 0], [0], 1.5 * omega, sizes)
