"""What the exported C leaves of the tones, in float32, with both peaks within 2.

"Left" is the RMS of the true output over that of the tones. The output is "within 2 %" once no
later sample exceeds 2 % of the tones' peak.
"""

import time

import control as ct
import numpy as np
import scipy.signal

import control_moment as cm

from . import plants
from .plants import HZ
from .rig import Rig, respond, rms, tone

MOUNT_BAND, DT, NOISE = (50 * HZ, 95 * HZ), 1e-3, 0.02
ANGLES = np.geomspace(1e-3, np.pi, 3000)


def design(name, G, band, folder, **options):
    start = time.process_time()
    canceller = cm.cancel_tones(G, band, max_sensitivity=2, **options)
    seconds, random = time.process_time() - start, np.random.default_rng(0)
    points = random.uniform(*band, (40, 1 if "orders" in options else canceller.count))
    S, T = np.max([peaks(G, canceller.frozen(point)) for point in points], axis=0)
    print(f"{name}: designed in {seconds:.1f} s; peaks {S:.2f} and {T:.2f} at 40 random speeds")
    return Rig(canceller.controller(), folder)


def peaks(G, K):
    S = 1 / (1 - respond(G, ANGLES) @ respond(K, ANGLES))
    return np.abs(S).max(), np.abs(1 - S).max()


def show(what, value, unit="%"):
    print(f"    {what:<66}{value * (100 if unit == '%' else 1):8.3g} {unit}")


def within(y, d, dt):
    return dt * (np.flatnonzero(np.abs(y) > 0.02 * np.abs(d).max()).max(initial=-1) + 1)


def worst_window(y, d, samples):
    return max(rms(y[k : k + samples]) / rms(d) for k in range(0, len(y) - samples, samples // 2))


def fan(folder):
    G, speed = plants.fan(), HZ * np.linspace(20, 60, 40_001)
    d = tone(speed, G.dt) + 0.5 * tone(2 * speed, G.dt, 1.0)
    for name, band, options, reading in [
        ("Fan, speed measured", (20 * HZ, 60 * HZ), {"orders": [1, 2]}, speed),
        ("Fan, two tones found", (20 * HZ, 120 * HZ), {"count": 2}, None),
    ]:
        y = design(name, G, band, folder, **options).run(G, d, reading)[0]
        first = 2000 if "orders" in options else 5000
        show(f"left during the sweep, from {first * G.dt:g} s on", rms(y[first:]) / rms(d))
        show("the same in the worst quarter of a second", worst_window(y[first:], d, 500))


def mount_measured(folder):
    G, random, found = plants.mount(), np.random.default_rng(1), []
    rig = design("Mount, speed measured", G, MOUNT_BAND, folder, orders=[1])
    for omega in np.linspace(*MOUNT_BAND, 46):
        d = tone(speed := np.full(3000, omega), DT, random.uniform(0, HZ))
        y = rig.run(G, d, speed, noise=NOISE * random.normal(size=3000))[0]
        found.append((rms(y[1500:]) / rms(d), within(y, d, DT)))
    left, settled = np.max(found, axis=0)
    show("left, at the worst of 46 speeds", left)
    show("within 2 % after", settled, "s")
    speed = HZ * np.interp(DT * np.arange(10_000), [1, 5.5, 10], [50, 95, 50])
    y = rig.run(G, d := tone(speed, DT), speed, noise=NOISE * random.normal(size=10_000))[0]
    show("left at 10 Hz/s, in the worst half second", worst_window(y[1000:], d, 500))


def draw_tones(random):
    """One to three in the band and 15 Hz apart, before and after one of them jumps by 10 Hz."""
    count = random.integers(1, 4)
    while True:
        before = random.uniform(50, 95, count)
        after = before + np.eye(count)[0] * random.choice([-10, 10])
        if 50 <= after[0] <= 95 and np.diff(np.sort([before, after])).min(initial=15) >= 15:
            return HZ * before, HZ * after


def mount_found(folder, draws=200):
    G, random, found = plants.mount(), np.random.default_rng(2), []
    rig = design("Mount, up to three tones found", G, MOUNT_BAND, folder, count=3)
    for _ in range(draws):
        # Three tones fit a jump only in a corner of the band, so each draw has a second without.
        count = random.integers(1, 4)
        still = HZ * (
            50 + np.sort(random.uniform(0, 60 - 15 * count, count)) + 15 * np.arange(count)
        )
        row = []
        for before, after, part in [
            (still, still, slice(4000)),
            (*draw_tones(random), slice(4000, None)),
        ]:
            each = [np.repeat(pair, 4000) for pair in zip(before, after, strict=True)]
            d = sum(tone(omega, DT, random.uniform(0, HZ)) for omega in each)
            y = rig.run(G, d, noise=NOISE * random.normal(size=8000))[0][part]
            row += [rms(y[1500:]) / rms(d), within(y, d, DT)]
        found.append(row)
    for when, (left, settled) in zip(
        ("", " after a jump"), np.max(found, 0).reshape(2, 2), strict=True
    ):
        show(f"left{when}, in the worst of {draws} draws", left)
        show(f"within 2 %{when}, after", settled, "s")

    drifts = []
    for ends in ([50, 95], [95, 50]):
        d = tone(HZ * np.interp(DT * np.arange(47_000), [2, 47], ends), DT)
        y = rig.run(G, d, noise=NOISE * random.normal(size=len(d)))[0]
        drifts.append(worst_window(y[1500:], d, 500))
    show("left at 1 Hz/s, in the worst half second", max(drifts))

    crossing = [HZ * np.linspace(*ends, 20_000) for ends in ([60, 80], [80, 60])]
    d = sum(tone(omega, DT, phase) for phase, omega in enumerate(crossing))
    y = rig.run(G, d, noise=NOISE * random.normal(size=len(d)))[0]
    show("left while two tones cross, in the worst half second", worst_window(y[1500:], d, 500))
    noise = NOISE * random.normal(size=200_000)
    show(
        "the output that spare trackers cause, over the noise",
        rms(rig.run(G, 0 * noise, noise=noise)[0]) / NOISE,
    )

    found = []
    for tones in ([50], [72], [95], [55, 90], [50, 65, 80], [52, 73, 95], [65, 80, 95]):
        noise = np.sqrt(0.5) / 10 * random.normal(size=300_000)
        d = sum(tone(np.full(len(noise), HZ * hertz), DT, hertz) for hertz in tones)
        measured = (rig.run(G, d, noise=noise)[0][:, 0] + noise)[3000:]
        after, before = (scipy.signal.welch(x, nperseg=1024)[1] for x in (measured, noise[3000:]))
        found.append((rms(measured) / rms(noise) - 1, 10 * np.log10((after / before).max())))
    excess, raised = np.max(found, axis=0)
    show("tones 20 dB above the noise: the measured RMS exceeds the noise by", excess)
    show("the band of 1 Hz that is raised most", raised, "dB")


def hours(folder, length=2.0):
    G, random = plants.mount(), np.random.default_rng(3)
    for name, options in [("measured", {"orders": [1]}), ("found", {"count": 3})]:
        rig = Rig(cm.cancel_tones(G, MOUNT_BAND, **options).controller(), folder)
        x, minute = np.zeros(G.nstates), np.full(60_000, 70 * HZ)
        d, speed = tone(minute, DT), minute if "orders" in options else None
        for _ in range(int(60 * length)):
            rig.run(G, d, speed, noise=NOISE * random.normal(size=len(d)), x=x)
        y = rig.run(G, d, speed, x=x)[0]
        print(f"Mount, {name}, after {length:g} hours in float32 with noise")
        show("left once the noise stops", rms(y[5000:]) / rms(d))


def motor(folder):
    G, PI = plants.motor()
    rig = design("Motor under a PI", G, (50, 300), folder, orders=[1, 6], compensator=PI)
    speed = np.interp(G.dt * np.arange(48_000), [3, 9], [100, 250])
    ripple = 0.02 * tone(speed, G.dt) + 0.05 * tone(6 * speed, G.dt)
    y, alone = (rig.run(G, 0 * speed, k * speed, reference=0, load=ripple)[0] for k in (1, 0))
    show("left of a torque ripple at a constant speed", rms(y[-4000:]) / rms(alone[-4000:]))
    show("left at 25 rad/s²", rms(y[12_000:36_000]) / rms(alone[12_000:36_000]))
    y = rig.run(G, np.zeros(2000), 100, reference=1)[0][:, 0]
    own = ct.step_response(ct.feedback(G * PI), G.dt * np.arange(2000)).outputs
    show("the step response differs from the PI's by", np.abs(y - own).max())


def mains(folder):
    G, PI = plants.inverter()
    band = 47.5 * HZ, 52.5 * HZ
    rig = design("Current loop under a PI", G, band, folder, orders=[1, 5, 7], compensator=PI)
    speed = np.interp(G.dt * np.arange(70_000), [1, 6], band)
    grid = 325 * (tone(speed, G.dt) + 0.05 * tone(5 * speed, G.dt) + 0.03 * tone(7 * speed, G.dt))
    wanted = 10 * tone(speed, G.dt)
    # The sensor reads the current less the wanted one, which makes the reference one more tone.
    error, alone = (rig.run(G, -wanted, k * speed, reference=0, load=-grid)[0] for k in (1, 0))
    show("error of the current with the PI alone", rms(alone[10_000:]) / rms(wanted))
    show(
        "with the canceller, from 47.5 to 52.5 Hz at 1 Hz/s",
        rms(error[10_000:60_000]) / rms(wanted),
    )
    show("at 52.5 Hz", rms(error[-2000:]) / rms(wanted))


JOBS = [fan, mount_measured, mount_found, motor, mains, hours]
