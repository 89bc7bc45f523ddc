"""The exported C: its size on a Cortex-M4, the cost of a step, and its accuracy in float32.

Usage: python -m benchmarks.firmware. It needs cc, and arm-none-eabi-gcc for the sizes.
"""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import control as ct
import numpy as np

import control_moment as cm

from .sampler.compiled import STRICT, Compiled

s, Signal = ct.tf("s"), cm.SignalGenerator
STEP, HEATER = Signal.constant(), ct.ss(2 / ((300 * s + 1) * (25 * s + 1)))
INDUCTOR = ct.ss(1 / (2e-3 * s + 0.5))
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]


def pid(delay=0.0, dt=1.0):
    plant = cm.DelayPlant(HEATER, delay)
    design = cm.regulator(plant, STEP, order=2, max_sensitivity=1.6, dt=dt)
    return design.controller(limits=(0, 100), control_offset=10, output_offset=20)


def mains(harmonics):
    load = Signal.periodic(0.02, harmonics)
    return load, cm.regulator(INDUCTOR, disturbance=load, dt=2.5e-5).controller(limits=400)


def footprint(unit):
    """Bytes of flash, of the state, and of the stack if all of the functions were nested."""
    if not shutil.which("arm-none-eabi-gcc"):
        return "-", len(unit.state), "-"
    flags = [*CORTEX_M4, *STRICT, "-std=c99", "-Wdouble-promotion", "-fstack-usage"]
    subprocess.run(["arm-none-eabi-gcc", *flags, "-c", "unit.c"], cwd=unit.folder, check=True)
    listed = subprocess.check_output(["arm-none-eabi-size", "unit.o"], cwd=unit.folder, text=True)
    text, data, bss = map(int, listed.splitlines()[1].split()[:3])
    assert data == bss == 0
    frames = re.findall(r"\t(\d+)\tstatic", (unit.folder / "unit.su").read_text())
    return text, len(unit.state), sum(map(int, frames))


def seconds_per_step(unit, K):
    """Around a plant of one state, under a load, so that no state is zero."""
    steps, lag = 20_000, ct.ss(0.5, 0.01, 1, 0, True)
    references, loads = np.ones((steps, K.ninputs - 1)), np.sin(np.arange(steps))[:, None]
    start = time.perf_counter()
    unit.run(lag, references, loads)
    return (time.perf_counter() - start) / steps


def main(folder):
    cases = {"PID with limits": pid()}
    motor = cm.regulator(2 / (s * (0.5 * s + 1)), STEP, order=2, dt=0.01)
    cases["PID with limits, on a motor"] = motor.controller(limits=12)
    cases |= {f"PID, delay of {n} periods": pid(n * 0.25, 0.25) for n in (50, 100, 200)}
    loads = {}
    for count in (25, 50, 100):
        loads[count], cases[f"{count} harmonics"] = mains(count)
    print(f"{'':30}{'flash':>8}{'state':>8}{'stack':>8}{'step':>8}  (bytes; the PID's step is 1)")
    costs = []
    for name, K in cases.items():
        unit = Compiled(K, folder)
        costs.append(seconds_per_step(unit, K))
        print(f"{name:30}{''.join(f'{x:>8}' for x in footprint(unit))}{costs[-1] / costs[0]:8.1f}")

    unit, steps = Compiled(pid(dt=0.01), folder), 1_000_000
    y, _ = unit.run(HEATER.sample(0.01), np.full((steps, 1), 180.0), -9.7, 20)
    print(f"\nHeater at 100 Hz, float32: within {abs(y[steps // 2 :] - 180).max():.1e} of 180")

    period = loads[100](2.5e-5 * np.arange(800)).T
    unit = Compiled(cases["100 harmonics"], folder)
    y, _ = unit.run(INDUCTOR.sample(2.5e-5), np.zeros((400_000, 0)), np.tile(period, (500, 1)))
    k = np.arange(1, 101)
    left = abs(np.fft.rfft(y[-800:, 0])[k]) / 400 / abs(INDUCTOR(100j * np.pi * k) / k)
    print(f"100 mains harmonics at 40 kHz, float32: at most {left.max():.1e} of one is left")

    lag, hum = 1 / (s + 1), Signal.sinusoid(5.0)
    converted = cm.regulator(lag, disturbance=hum).compensator.sample(0.1, "tustin")
    for name, K in [
        ("Tustin", converted),
        ("dt=", cm.regulator(lag, None, hum, dt=0.1).compensator),
    ]:
        S = ct.feedback(1, lag.sample(0.1) * K)
        print(f"A tone of 5 rad/s at 10 Hz, {name}: {abs(S(np.exp(0.5j))):.1e} is left")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
