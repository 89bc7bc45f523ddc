"""Fit logs that have the flaws of real ones, and judge the PI from each fit on the true process.

Usage: python benchmarks/spoiled_logs.py FOLDER [--only PART ...] [--logs N] [--seed N]
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import control as ct
import numpy as np
import plain_fit
import process_judge as judge
import scipy.signal
from fitted_plants import controller, residence_time, step_response
from process_batch import processes
from timing import report

import control_moment as cm

SAMPLES, FIRST_MOVE, NOISE, BEND, MOST_PEAK = 600, 60, 0.01, 0.1, 2.5
REAL = ["kiln_1", "kiln_2", "two_heaters_1", "two_heaters_2"]


@dataclass
class Log:
    """The output has a range of 1 until it is handed over. `clean` is without noise."""

    times: np.ndarray
    u: np.ndarray
    y: np.ndarray
    clean: np.ndarray
    earlier: np.ndarray  # the input before the first row
    rows: np.ndarray = field(default_factory=lambda: np.ones(SAMPLES, bool))


def drift(log, rng):
    log.y += rng.uniform(-0.2, 0.2) * np.linspace(0, 1, SAMPLES)


def wander(log, rng):
    log.y += np.cumsum(rng.normal(0, rng.uniform(0.001, 0.003), SAMPLES))


def cycling_load(log, rng):
    phases = np.linspace(0, 2 * np.pi * rng.uniform(2, 6), SAMPLES) + rng.uniform(0, 7)
    log.y += rng.uniform(0.02, 0.05) * np.sin(phases)


def hum(log, rng):
    is_moving = np.cumsum(np.abs(log.clean) > 1e-3) > 0
    log.y += 0.03 * np.sin(rng.uniform(0.5, 2.8) * np.arange(SAMPLES)) * is_moving


def clipped(log, rng):
    log.y = log.y.clip(max=rng.uniform(0.2, 0.95) * log.clean.max())


def quantised(log, rng):
    step = rng.uniform(0.01, 0.05)
    log.y = step * np.round(log.y / step)


def slow_sensor(log, rng):
    log.y = log.y[::4].repeat(4)


def spikes(log, rng):
    log.y[rng.choice(SAMPLES, 4)] = rng.choice([-3, 2, 30], 4)


def late_input(log, rng):
    """Until five rows after the output has made 1 to 10 % of its move.

    An input that is late by less than the delay leaves no trace: it is a faster plant's log.
    """
    rows = np.argmax(np.abs(log.clean) > rng.uniform(0.01, 0.1)) + 5
    rows -= np.argmax(log.u != log.earlier)
    log.u = np.append(log.earlier, log.u)[SAMPLES - max(rows, 0) :][:SAMPLES]


def clock_jump(log, rng):
    log.times[rng.integers(FIRST_MOVE + 10, SAMPLES - 50) :] += 3 * log.times[-1]


def dropped_rows(log, rng):
    first = FIRST_MOVE - rng.integers(1, 15)
    log.rows[first : first + 26] = False


# In the order in which they act. The first three shape the experiment.
FLAWS = ["pwm", "on_from_first_row", "closed_loop", drift, wander, cycling_load, hum, clipped]
FLAWS += [quantised, slow_sensor, spikes, late_input, clock_jump, dropped_rows]


def spoiled(process, rng):
    """The names of one to three flaws, and the times, the output and the input that have them."""
    chosen = [FLAWS[k] for k in sorted(rng.choice(len(FLAWS), rng.integers(1, 4), replace=False))]
    chosen = [each for each in chosen if callable(each) or each is chosen[0]]
    times, rows = np.arange(SAMPLES) * 5 * residence_time(process) / SAMPLES, np.arange(SAMPLES)
    kernel = np.diff(step_response(process, times), prepend=0)
    integrates = not process[1][-1]
    end = 3 * FIRST_MOVE if integrates else SAMPLES
    u, rest = 30 + 20.0 * ((rows >= FIRST_MOVE) & (rows < end)), 30
    earlier = np.full(SAMPLES, 30.0)
    if "pwm" in chosen:
        u, earlier = (100.0 * (rows % 10 < duty / 10) for duty in (u, earlier))
    elif "on_from_first_row" in chosen:
        u, rest, earlier = 20.0 * (rows < rng.integers(100, 400)), 0, 0 * earlier
    clean = scipy.signal.fftconvolve(u - rest, kernel)[:SAMPLES]
    size = np.ptp(clean)
    clean /= size
    log = Log(times, u, clean * (1 + rng.uniform(-BEND, BEND) * clean), clean, earlier)
    log.y += rng.normal(0, NOISE, SAMPLES)
    if "closed_loop" in chosen:
        log = _held_at_its_set_point(process, times, kernel / size, rng)
    for flaw in filter(callable, chosen):
        flaw(log, rng)
    names = [getattr(each, "__name__", each) for each in chosen]
    before = 0.0 if "on_from_first_row" in chosen else log.u[log.rows][0]
    return names, (log.times[log.rows], 80 + size * log.y[log.rows], log.u[log.rows]), before


def _held_at_its_set_point(process, times, kernel, rng):
    """By a weak P controller, against a wandering load."""
    gain = 0.5 / np.abs(np.fft.rfft(kernel, 4 * SAMPLES))[4:].max()
    load = scipy.signal.lfilter([1], [1, -0.99], rng.normal(0, 0.03, SAMPLES))
    u, y = np.zeros((2, SAMPLES))
    for k in range(SAMPLES):
        y[k] = kernel[k::-1] @ u[: k + 1] + load[k] + rng.normal(0, NOISE)
        u[k] = -gain * y[k]
    return Log(times, 30 + u, y, y.copy(), np.full(SAMPLES, 30.0))


def peak_on(process, plant):
    """That of the PI for `plant`; infinite if the loop is unstable, and NaN if there is no PI."""
    try:
        with warnings.catch_warnings(action="ignore"):
            S, T, _, stable = judge.peaks(*process, controller(plant))
    except cm.MomentError:
        return np.nan
    return max(S, T) if stable else np.inf


def fitted(*record, **options):
    """The plant, or None, and what was said against it."""
    with warnings.catch_warnings(record=True, action="always") as doubts:
        try:
            return cm.fit_plant(*record, **options), " ".join(str(w.message) for w in doubts)
        except cm.MomentError as error:
            return None, str(error)


def plain_peak(process, record, before):
    times, y, u = record
    top, bottom, delay = plain_fit.as_process(plain_fit.fit(times, y, u[None], [before])[0][0])
    return peak_on(process, cm.DelayPlant(ct.tf(top, bottom), delay))


def spoiled_logs(folder, count, seed):
    batch, silent, needless, flagged = list(processes(folder)), 0, 0, 0
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        name, process, _ = batch[rng.integers(len(batch))]
        flaws, record, before = spoiled(process, rng)
        plant, words = fitted(*record)
        if not words and np.isnan(peak := peak_on(process, plant)):
            words = "The design is refused."
        if words:
            flagged += 1
            if (peak := plain_peak(process, record, before)) <= MOST_PEAK:
                needless += 1
                print(f"{index} {name} {flaws}: plain peak {peak:.2f}. {words[:110]}", flush=True)
        elif peak > MOST_PEAK:
            silent += 1
            print(f"{index} {name} {flaws}: SILENT, with a peak of {peak:.2f}", flush=True)
    print(f"Of {count} logs, {flagged} are refused or warned of.")
    report("Unstable or above 2.5, in silence", str(silent), "0", not silent)
    share = f"{100 * needless / count:.1f} %"
    report("Flagged, where the plain fit is sound", share, "10 %", needless <= count / 10)


def simulated(plant, times, inputs):
    """By python-control, on a grid that is ten times finer than the record."""
    period = np.median(np.diff(times)) / 10
    grid = np.arange(0, times[-1] + 2 * period, period)
    held = inputs[:, np.searchsorted(times, grid + period / 2) - 1] - plant.control_offset[:, None]
    outputs = ct.forced_response(plant.sample(period), grid, held, squeeze=False).outputs
    return np.array([np.interp(times, grid, row) for row in outputs]) + plant.output_offset[:, None]


def real_records(folder):
    ratios = []
    for name in REAL:
        data = np.load(folder / f"records/{name}.npz")
        times, y, u = (
            data["t"] - data["t"][0],
            np.atleast_2d(data["y"].T),
            np.atleast_2d(data["u"].T),
        )
        start = time.process_time()
        plain = [plain_fit.fit(times, row, u, np.zeros(len(u))) for row in y]
        middle = time.process_time()
        plant, words = fitted(times, y, u)
        seconds = time.process_time() - middle
        ratios.append(seconds / (middle - start))
        print(f"{name}: {seconds:.2f} s, and {middle - start:.2f} s for the plain fit. {words}")
        for k, ((paths, level), own) in enumerate(
            zip(plain, simulated(plant, times, u), strict=True)
        ):
            other = level + plain_fit.simulate(paths, times, u, np.zeros(len(u)))
            # The first row of a kiln is no reading.
            ours, theirs = (np.sqrt(np.mean((y[k] - each)[1:] ** 2)) for each in (own, other))
            report(f"  RMS error of output {k}", f"{ours:.4g}", f"{theirs:.4g}", ours <= theirs)
        K = cm.regulator(
            plant, *[cm.SignalGenerator.constant()] * 2, order=len(u), max_sensitivity=1.6
        )
        peak = _joint_peak([paths for paths, _ in plain], K.compensator, times[-1])
        report("  Peak on the plain fit", f"{peak:.2f}", "2.2", peak <= 2.2)
    median = np.median(ratios)
    report("Time over that of the plain fit, median", f"{median:.1f}", "10", median <= 10)


def _joint_peak(rows, K, duration):
    """Of S and T. Infinite unless det(I + G K) ends where a stable loop's does."""
    s = 1j * np.geomspace(1e-3, 1e5, 20_000) / duration
    gain, first, second, delay = np.moveaxis(np.array(rows), -1, 0)[..., None]
    G = gain * np.exp(-delay * s) / ((first * s + 1) * (second * s + 1))
    difference = np.eye(len(rows)) + np.moveaxis(G, -1, 0) @ np.moveaxis(K(s, squeeze=False), -1, 0)
    phase = np.unwrap(np.angle(np.linalg.det(difference)))
    if abs(phase[-1] - phase[0] - len(rows) * np.pi / 2) > 1:
        return np.inf
    S = np.linalg.inv(difference)
    return max(np.linalg.norm(each, 2, axis=(1, 2)).max() for each in (S, np.eye(len(rows)) - S))


def main():
    parts = ["spoiled", "real"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--logs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if "real" in options.only:
        real_records(options.folder)
    if "spoiled" in options.only:
        spoiled_logs(options.folder, options.logs, options.seed)


if __name__ == "__main__":
    main()
