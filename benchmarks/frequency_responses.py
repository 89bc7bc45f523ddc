"""Frequency responses from raw signals: their errors, their cost, and the loops designed on them.

Usage: python benchmarks/frequency_responses.py FOLDER [PART ...]
"""

import argparse
import tracemalloc
from functools import partial
from pathlib import Path

import control as ct
import from_data
import injected_signals as rigs
import numpy as np
import scipy.signal
from injected_signals import Rig, s
from timing import best_times

import control_moment as cm

FIRST_SEED = 2000
LAG = Rig(ct.ss(2 / ((1.5 * s + 1) * (0.3 * s + 1))), 0.02, 0.2)
MASS = Rig(ct.ss(400 / (s**2 * (0.002 * s + 1))), 1e-3)
RESONANCE = Rig(ct.ss(1e4 / (s**2 + 0.4 * s + 1e4)), 2e-3)
PATHS = [[1 / (s + 1), 0.5 / (2 * s + 1)], [-0.3 / (s + 1) ** 2, 100 / (s**2 + s + 100)]]
COUPLED = Rig(ct.ss(ct.combine_tf(PATHS)), 0.01, 0.02)
# The plant, the excitation, the sensor's noise, a controller, and a load.
CASES = {
    "lags and delay, chirp": (LAG, rigs.chirp, 0.01, None, 0),
    "the same under a PI, noise": (LAG, rigs.noise, 0.01, ct.ss(0.5 + 0.3 / s).sample(0.02), 0.3),
    "double integrator, noise": (MASS, rigs.noise, 1e-5, None, 0.01),
    "resonance, noise": (RESONANCE, rigs.noise, 0.01, None, 0),
    "two by two, multisine": (COUPLED, rigs.multisine, 0.01, None, 0),
    "stage under a PD, noise": (rigs.stage(), rigs.noise, 2.5e-9, rigs.weak_pd(2e-4), 0.05),
}


def welch(rig, y, u, r):
    """The ratio of cross spectra, for one path, without the hold."""
    options = {"fs": 2 * np.pi / rig.dt, "nperseg": len(u) // 8}
    (omega, to_y), (_, to_u) = (scipy.signal.csd(r, each, **options) for each in (y, u))
    hold = np.exp(-0.5j * omega * rig.dt) * np.sinc(omega * rig.dt / (2 * np.pi))
    return omega[1:], (to_y / to_u / hold)[1:]


def errors(folder):
    """The relative errors are those on Welch's lines, up to a tenth of the Nyquist frequency."""
    for name, (rig, signal, sensor_noise, K, load) in CASES.items():
        inside, ours, theirs = [], [], []
        for seed in range(FIRST_SEED, FIRST_SEED + 100):
            rng = np.random.default_rng(seed)
            r = signal(rng, 5000, rig.system.ninputs)
            t, y, u = rigs.record(rig, r, rng, sensor_noise, K, load)
            found = cm.estimate_frequency_response(t, y, u, references=r if K else None)
            misses = np.abs(found.frdata - (true := rig(found.omega)))
            inside.append(np.mean(misses < 2 * found.standard_error))
            if len(r) == 1:
                omega, ratio = welch(rig, y[0], u[0], r[0])
                low = omega < 0.1 * np.pi / rig.dt
                theirs.append(np.abs(ratio / rig(omega) - 1)[0, 0, low])
                ours.append(np.interp(omega[low], found.omega, (misses / np.abs(true))[0, 0]))
        figures = [
            f"; {who}: median {np.median(each):.2%}, worst line {np.median(np.max(each, 1)):.1%}"
            for who, each in (("ours", ours), ("Welch", theirs))
            if each
        ]
        print(f"{name}: {np.mean(inside):.1%} within two standard errors{''.join(figures)}")


def stage(folder):
    rig, step = rigs.stage(), cm.SignalGenerator.constant()
    plant, z = rig.sampled(), np.exp(1j * np.geomspace(1e-4, np.pi, 5000))
    asked = [{}, {"max_sensitivity": 2, "max_noise_gain": 1e7}]
    design = partial(cm.regulator, reference=step, disturbance=step, dt=rig.dt)
    best = [design(cm.DelayPlant(rig.system, rig.delay), **each).margins for each in asked]
    rows, G = [[], []], plant(z)
    for seed in range(FIRST_SEED, FIRST_SEED + 20):
        t, y, u, r = rigs.stage_with_friction(rig, seed)
        found = cm.estimate_frequency_response(t, y, u, references=r)
        for options, model, row in zip(asked, best, rows, strict=True):
            K, own = (loop := design(found, **options)).compensator, loop.margins
            S = 1 / (1 + G * K(z))
            peaks = np.abs([S, 1 - S]).max(axis=1) / [
                own.sensitivity,
                own.complementary_sensitivity,
            ]
            is_stable = np.abs(ct.feedback(plant * K).poles()).max() < 1
            row.append([is_stable, *peaks, own.crossover / model.crossover])
    for options, row in zip(asked, np.array(rows), strict=True):
        print(
            f"stage, {options}: {row[:, 0].sum():.0f} of 20 stable; true peaks "
            f"{row[:, 1:3].min():.2f} to {row[:, 1:3].max():.2f} of those printed; crossover at "
            f"least {row[:, 3].min():.2f} of that from the model, and "
            f"{np.median(row[:, 3]):.2f} in the median"
        )


def growth(folder):
    rig, rng = rigs.stage(), np.random.default_rng(FIRST_SEED)
    for count in 10**4, 10**5, 10**6:
        r = 40 * rigs.noise(rng, count)
        t, y, u = rigs.record(rig, r, rng, 1e-7, rigs.weak_pd(rig.dt), 2)
        ours = partial(cm.estimate_frequency_response, t, y, u, references=r)
        times = best_times(1, ours=ours, welch=partial(welch, rig, y[0], u[0], r[0]))
        tracemalloc.start()
        ours()
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        ratio = times["ours"] / times["welch"]
        print(f"{count:,} samples: {times['ours']:.1f} s, {ratio:.0f} times Welch, {memory:.0f} MB")


def mirror(folder):
    """One realisation of the multisines, against the exact solution from all three."""
    log, whole = (
        np.load(folder / "measured/fsm_100mV_test.npz"),
        from_data.measured_response(folder),
    )
    u, y = (log[key][:, :, 0].transpose(1, 2, 0).reshape(3, -1) for key in "uy")
    found = cm.estimate_frequency_response(whole.dt * np.arange(u.shape[1]), y, u)
    lines = np.abs(found.omega[:, None] - whole.omega).argmin(axis=1)
    angles = whole.omega[lines] * whole.dt
    true = whole.frdata[..., lines] / (np.exp(-0.5j * angles) * np.sinc(angles / (2 * np.pi)))
    misses = np.abs(found.frdata - true)
    share = np.median(np.linalg.norm(misses, axis=(0, 1)) / np.linalg.norm(true, axis=(0, 1)))
    inside = np.mean(misses < 2 * found.standard_error)
    print(f"mirror: {share:.1%} apart in the median, {inside:.1%} within two standard errors")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (errors, stage, growth, mirror)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.folder)
