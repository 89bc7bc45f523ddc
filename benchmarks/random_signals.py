"""The RMS that designs for a spectrum leave, beside the least that any controller can.

Usage: python benchmarks/random_signals.py [FOLDER] [--plants N]
"""

import argparse
import time
from pathlib import Path

import control as ct
import least_rms as judge
import numpy as np
import scipy.optimize
import scipy.signal
from from_data import measured_response
from timing import report

import control_moment as cm

DT = 1e-3
MIRROR = ct.tf(1, [1, 0, 0], DT)
VIBRATION = [(1, 0.7, 30), (48, 0.005, 5), (110, 0.005, 4)]  # Hz, damping and RMS


def shaping_filter(hertz, damping, rms):
    pole = np.exp(2 * np.pi * hertz * DT * (-damping + 1j * np.sqrt(1 - damping**2)))
    W = ct.tf(1, np.poly([pole, pole.conjugate()]).real, DT)
    return W * (rms / ct.norm(W))


def response(system):
    return system(judge.POINTS)


def trial(G, peaks, noise, bound, *, at_input=False, spectrum=None):
    """The true RMS of a design, the least possible, the design and its seconds."""
    filters = [shaping_filter(*peak) for peak in peaks]
    start = time.process_time()
    design = cm.regulator(
        G if at_input else cm.Plant(G, Q=1),
        disturbance_spectrum=spectrum or sum(map(cm.Spectrum.from_filter, filters)),
        noise_spectrum=cm.Spectrum.white(noise),
        max_sensitivity=bound,
    )
    seconds, gain, K = time.process_time() - start, response(G), response(design.compensator)
    disturbance = sum(abs(response(W)) ** 2 for W in filters) * abs(gain) ** (2 * at_input)
    noise = np.full(len(gain), noise**2)
    S = 1 / (1 + gain * K)
    assert max(abs(S).max(), abs(1 - S).max()) <= bound * 1.001
    assert abs(ct.feedback(ct.ss(G) * design.compensator).poles()).max() < 1
    least, _ = judge.least_rms(gain, disturbance, noise, (bound, bound))
    rms = judge.rms(gain, K, disturbance, noise)
    assert least < 1.002 * rms, "the judge's filter is too short, or rounding has defeated it"
    return rms, least, design, seconds


def random_problem(seed):
    """A plant of up to three lags or modes, with zeros on either side and a delay; a spectrum."""
    rng, s = np.random.default_rng(seed), ct.tf("s")

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    G = ct.ss([], [], [], 1)
    for index in range(rng.integers(1, 4)):
        omega = 2 * np.pi * between(20, 400)
        factor = 1 / (s / omega + 1)
        if rng.random() < 0.5:
            factor = 1 / ((s / omega) ** 2 + 2 * between(0.02, 0.7) * s / omega + 1)
        if index and rng.random() < 0.5:
            factor *= 1 + s / (2 * np.pi * between(50, 500)) * rng.choice([1, 1, -1])
        G = G * ct.ss(factor)
    G = G.sample(DT) * ct.ss(ct.tf(1, np.eye(1, rng.integers(1, 4))[0], DT))
    peaks = [(between(0.5, 4), 0.7, between(3, 30))]
    peaks += [
        (between(10, 200), between(0.003, 0.03), between(1, 6)) for _ in range(rng.integers(2, 7))
    ]
    return G, peaks, between(0.1, 2), float(rng.choice([1.4, 1.6, 2])), bool(rng.random() < 0.3)


def mirror():
    disturbance = sum(abs(response(shaping_filter(*peak))) ** 2 for peak in VIBRATION)
    G, z = response(MIRROR), judge.POINTS * (1 + 1e-9)
    integrators = [gain * z / (z - 1) for gain in np.arange(2, 990, 4) / 1000]
    leaves = np.array([judge.rms(G, K, disturbance, 1) for K in integrators])
    peaks = np.array([abs(1 / (1 + G * K)).max() for K in integrators])
    print(
        f"mirror: the best integrator leaves {leaves[peaks <= 2].min():.2f} with peaks of 2, and "
        f"{leaves.min():.2f} with one of {peaks[leaves.argmin()]:.1f}"
    )
    for bound, share in ((2, 0.05), (1.5, 0.05), (10, 0.01)):
        rms, least, design, seconds = trial(MIRROR, VIBRATION, 1, bound)
        figure = (
            f"{rms:.3f} against {least:.3f}, order {design.compensator.nstates}, {seconds:.1f} s"
        )
        report(f"mirror, peaks of {bound}", figure, f"{share:.0%}", rms < (1 + share) * least)
    ratios = []
    for seed in range(5):
        rng, t = np.random.default_rng(seed), np.arange(60_000) * DT
        filters = [shaping_filter(*peak) for peak in VIBRATION]
        y = sum(
            scipy.signal.lfilter(*W.num[0], *W.den[0], rng.normal(size=65_000)) for W in filters
        )
        rms, least, *_ = trial(
            MIRROR, VIBRATION, 1, 2, spectrum=cm.Spectrum.from_record(t, y[5000:])
        )
        ratios.append(rms / least - 1)
    report("five records of 60 s", f"at most {max(ratios):.2%} more", "10%", max(ratios) < 0.1)


def random_plants(count):
    excess, times = [], []
    for seed in range(count):
        G, peaks, noise, bound, at_input = random_problem(seed)
        rms, least, _, seconds = trial(G, peaks, noise, bound, at_input=at_input)
        excess.append(rms / least - 1)
        times.append(seconds)
    figure = (
        f"median {np.median(excess):.1%} above the least, worst {max(excess):.1%} (seed "
        f"{np.argmax(excess)}); median {np.median(times):.1f} s, longest {max(times):.1f} s"
    )
    report(f"{count} random plants", figure, "3%", np.median(excess) < 0.03)


def steering_mirror(folder):
    """Designed on the measured response, and judged on its author's model.

    The data hold no vibration, so each axis gets that of the tip-tilt mirror at its output, with
    10 nm for a unit.
    """
    data, model, unit = measured_response(folder), np.load(folder / "fsm_bla100mV.npz"), 1e-8
    dt, parts = (
        data.dt,
        [(2 * np.pi * hertz, damping, unit * rms) for hertz, damping, rms in VIBRATION],
    )
    # The lowest lines are too noisy to show that the response is level, so they give way to their
    # neighbours' mean as the gain at 0.
    level = data.frdata[:, :, 8:40].real.mean(axis=2)
    gains = np.dstack([level, data.frdata[:, :, 8:]])
    through = np.broadcast_to(np.eye(3)[:, :, None], gains.shape)
    start = time.process_time()
    design = cm.regulator(
        ct.frd(np.hstack([gains, through]), np.append(0, data.omega[8:]), dt=dt),
        disturbance_indices=3,
        disturbance_spectrum=sum(cm.Spectrum.resonance(*part) for part in parts),
        noise_spectrum=cm.Spectrum.white(unit),
    )
    seconds, plant = time.process_time() - start, ct.ss(*(model[key] for key in "ABCD"), dt)

    omega = np.union1d(np.geomspace(0.01, np.pi / dt, 1500), np.linspace(250, 750, 1000))
    z = np.exp(1j * omega * dt)
    G = np.moveaxis(plant(z), 2, 0)
    disturbance = sum(
        4 * zeta * (rms * w) ** 2 * w / np.pi / abs(w**2 - omega**2 + 2j * zeta * w * omega) ** 2
        for w, zeta, rms in parts
    )

    def sensitivities(K):
        S = np.linalg.inv(np.eye(3) + G @ K)
        return S, np.eye(3) - S

    def rms(K):
        """Over the three axes, in nm, for this response of the compensator."""
        S, T = (np.sum(abs(M) ** 2, axis=(1, 2)) for M in sensitivities(K))
        return 1e9 * np.sqrt(np.trapezoid(S * disturbance + T * unit**2 * dt / np.pi, omega))

    def integrators(logarithms):
        """The axes are coupled, so the integrators act behind the inverse of the static gain."""
        inverse, B = np.linalg.inv(level), np.diag(np.exp(logarithms))
        return ct.ss(np.eye(3), B, inverse, inverse @ B, dt)

    def is_stable(K):
        return abs(ct.feedback(plant * K, np.eye(3)).poles()).max() < 1

    def cost(logarithms):
        K = integrators(logarithms)
        return rms(K.D * (z / (z - 1))[:, None, None]) if is_stable(K) else 1e9

    best = scipy.optimize.minimize(cost, np.full(3, -5.0), method="Nelder-Mead", tol=0.02).x
    print(f"steering mirror: {1e9 * np.linalg.norm(design.rms.open_loop):.0f} nm without control")
    for name, K in (
        ("best integrators", integrators(best)),
        ("design", design.compensator),
    ):
        gain = np.moveaxis(K(z), 2, 0)
        S, T = (np.linalg.norm(M, 2, axis=(1, 2)).max() for M in sensitivities(gain))
        print(f"  {name}: {rms(gain):.1f} nm, peaks of {S:.2f} and {T:.2f}, stable: {is_stable(K)}")
    print(
        f"  by the data: {1e9 * np.linalg.norm(design.rms.outputs):.1f} nm, "
        f"order {design.compensator.nstates}, {seconds:.0f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="that of the public plants")
    parser.add_argument("--plants", type=int, default=30)
    given = parser.parse_args()
    mirror()
    random_plants(given.plants)
    if given.folder:
        steering_mirror(given.folder)
