"""Design from a real steering mirror's measurements, and estimate moments from noisy samples.

Usage: python benchmarks/from_data.py FOLDER
"""

import argparse
import tracemalloc
from functools import partial
from pathlib import Path

import control as ct
import judge
import numpy as np
import scipy.signal
from timing import best_times, report

import control_moment as cm

RNG = np.random.default_rng(0)
SIGNAL = cm.SignalGenerator.constant() + cm.SignalGenerator.sinusoid(3.0)


def measured_response(folder):
    """Average the periods, and solve the three realisations for the 3×3 response on each line."""
    data, dt, lines = np.load(folder / "measured/fsm_100mV_test.npz"), 1 / 6400, np.arange(1, 3840)
    U, Y = (np.fft.rfft(data[key].mean(axis=3), axis=0)[lines] for key in "uy")
    response = (Y @ np.linalg.inv(U)).transpose(1, 2, 0)
    return ct.frd(response, 2 * np.pi * lines / (8192 * dt), dt=dt)


def mirror(folder):
    tones = cm.SignalGenerator.periodic(1 / 75, [1, 3])
    generator = cm.SignalGenerator.stack(tones, tones, tones)
    design = cm.assign_moment(measured_response(folder), generator, 0, robust=True)

    model = np.load(folder / "fsm_bla100mV.npz")
    A, B, C, D = (model[key] for key in "ABCD")
    loop, S, L = (
        judge.closed_loop(A, B, C, D, B, D, design.compensator),
        design.generator.S,
        generator.L,
    )
    modulus = np.abs(np.linalg.eigvals(loop[0])).max()
    left = np.linalg.norm(judge.moment(*loop, S, L)) / np.linalg.norm(
        judge.moment(A, B, C, D, S, L)
    )
    figure = (
        f"order {design.compensator.nstates}, gain {design.gain:.3g}, largest pole modulus "
        f"{modulus:.5f}, tones left {left:.0e}"
    )
    report("steering mirror", figure, "0.9999, 1e-6", modulus < 0.9999 and left < 1e-6)


def record(samples, noise):
    """The response of 1 / (s + 1) from rest in closed form, with its moment."""
    times, M = np.linspace(0, 100, samples), np.array([[1.0, 0.1, -0.3]])
    clean = M @ SIGNAL.states(times) - M @ SIGNAL.initial_state * np.exp(-times)
    return times, clean + noise, M


def coverage(kind, memory):
    errors, scores = [], []
    for _ in range(1000):
        noise = scipy.signal.lfilter(
            [np.sqrt(1 - memory**2)], [1, -memory], RNG.normal(0, 0.01, 5000)
        )
        times, outputs, M = record(5000, noise)
        estimate = cm.estimate_moment(times, outputs, SIGNAL)
        errors.append(np.abs(estimate.moment - M).max())
        scores.append(np.abs(estimate.moment - M) / estimate.standard_error)
    inside = np.mean(np.array(scores) < 1.96)
    print(
        f"{kind} noise of 0.01, 5,000 samples, 1,000 records: "
        f"largest error {max(errors):.1e}, {inside:.1%} within 1.96 standard errors"
    )


def growth():
    for samples in (10**5, 10**6):
        times, outputs, _ = record(samples, RNG.normal(0, 0.01, samples))
        estimate = partial(cm.estimate_moment, times, outputs, SIGNAL)
        seconds = best_times(3, ours=estimate)["ours"]
        tracemalloc.start()
        estimate()
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"estimate_moment, {samples:,} samples: {seconds:.2f} s, {memory:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    mirror(parser.parse_args().folder)
    coverage("white", 0.0)
    coverage("correlated", 0.9)
    growth()
