"""Designs for nine discretised PDEs, beside the hand-tuned controllers of RORPack.

Usage: python benchmarks/pde_plants.py FOLDER [NAME ...] [--fastest]

Each compensator is designed on the coarse mesh, and judged with numpy alone on both meshes.
"""

import argparse
import time
from pathlib import Path

import judge
import numpy as np

import control_moment as cm

# The order, the decay rate and the larger peak of S and T of RORPack's controllers.
RORPACK = {
    "heat_1d_1": (59, 1.14, 2.11),
    "heat_1d_2": (59, 0.53, 1.15),
    "heat_1d_3": (21, 1.11, 2.68),
    "heat_1d_4": (3, 0.71, 1.70),
    "heat_1d_5": (18, 0.185, 1.27),
    "heat_2d_2": (247, 1.33, 1.39),
    "wave_1d_3": (4, 0.198, 4.15),
    "timoshenko": (4, 0.129, 1.72),
    "beam_kv": (46, 1.28, 7.35),
}


def design(data, **options):
    signals = sum(
        cm.SignalGenerator.sinusoid(w) if w else cm.SignalGenerator.constant()
        for w in data["frequencies"]
    )
    plant = cm.SparsePlant(data["A"], data["B"], data["C"], P=data["P"])
    return cm.regulator(plant, signals, signals, **options)


def judged(data, K):
    """The decay rate, the larger peak in the file's units, and the largest gain of S on a tone."""
    A, B, C = (data[key] for key in "ABC")
    loop = np.block([[A - B @ K.D @ C, B @ K.C], [-K.B @ C, K.A]])
    drive, sense = np.vstack([B @ K.D, K.B]), np.hstack([C, 0 * K.B.T])
    poles, vectors = np.linalg.eig(loop)
    omega = np.append(np.geomspace(1e-3, 1e4, 4000), np.abs(poles.imag))
    left, right = sense @ vectors, np.linalg.solve(vectors, drive)
    T = left / (1j * omega[:, None, None] - poles) @ right
    peak = max(np.linalg.norm(each, 2, axis=(1, 2)).max() for each in (T, np.eye(len(C)) - T))
    identity, errors = np.eye(len(C)), []
    for w in data["frequencies"]:
        S, L = np.kron([[0, w], [-w, 0]], identity), np.hstack([identity, 0 * identity])
        errors.append(np.abs(judge.moment(loop, drive, -sense, identity, S, L)).max())
    return -poles.real.max(), peak, max(errors)


def report(label, meshes, **options):
    """Print one design's figures, and return its decay rate if it met the options."""
    start, is_met = time.perf_counter(), True
    try:
        found = design(meshes[0], **options)
    except cm.SpecificationError as error:
        found, is_met = error.best, False
    except cm.MomentError as error:
        print(f"  {label}: MISSED, {str(error)[:200]}", flush=True)
        return None
    elapsed, K = time.perf_counter() - start, found.compensator
    (rate, peak, _), (fine_rate, _, left) = (judged(mesh, K) for mesh in meshes)
    print(
        f"  {label}: {'' if is_met else 'MISSED, '}{found.method}, order {K.nstates}, decay "
        f"{rate:.3g}, peak {peak:.3g}, {elapsed:.1f} s; on the finer mesh, decay {fine_rate:.3g} "
        f"and error {left:.0e}",
        flush=True,
    )
    return rate if is_met else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=RORPACK)
    parser.add_argument("--fastest", action="store_true", help="raise the rate until it is missed")
    options = parser.parse_args()
    for name in options.names:
        meshes = [np.load(options.folder / "pde" / f"{name}{end}.npz") for end in ("", "_fine")]
        order, rate, peak = RORPACK[name]
        print(f"{name}: RORPack has order {order}, decay {rate} and peak {peak}")
        report("default", meshes)
        while reached := report(
            f"decay_rate={rate:.3g}", meshes, order=order, decay_rate=rate, max_sensitivity=peak
        ):
            if not options.fastest:
                break
            rate = 1.3 * reached


if __name__ == "__main__":
    main()
