"""Random signals for a problem, and their true RMS by a plain sum over many frequencies."""

from dataclasses import dataclass, replace

import numpy as np

from .model import Truth, rounded
from .plants import between
from .problem import Code

ALIASES = np.arange(-12, 13)


@dataclass(frozen=True)
class Spectra:
    """Each is the arguments of `Spectrum.resonance`. Noise that has no frequency is white."""

    loads: tuple  # for each load, the resonances that add up to it
    noises: tuple  # for each measured output


def with_spectra(rng, problem):
    """A drift and a peak at each load, and noise that is 1 to 10 % of what they do to a sensor."""
    model, speed = problem.model, problem.speed
    G = abs(Truth(model, 0).response(1.003 * speed)[0])
    sizes = rounded(1 / G[np.ix_(problem.regulated, model.loads)].max(axis=0).clip(1e-30))
    sizes = np.where(sizes < 1e29, sizes, 1.0)
    shapes = [(between(rng, 0.05, 0.3) * speed, 0.7), (between(rng, 0.3, 3) * speed, 0.01)]
    loads = tuple(
        tuple((rounded(omega), damping, float(size)) for omega, damping in shapes) for size in sizes
    )
    seen = G[list(problem.measured)][:, model.loads] @ sizes
    band = 0 if problem.dt else rounded(between(rng, 10, 40) * speed)
    noises = tuple((band, 0.7, between(rng, 0.01, 0.1) * rounded(size or 1)) for size in seen)

    def stacked(channels):
        def code(omega, damping, rms):
            return f"resonance({omega}, {damping}, {rms})" if omega else f"white({rms})"

        sums = (" + ".join(f"cm.Spectrum.{code(*part)}" for part in parts) for parts in channels)
        return Code(f"cm.Spectrum.stack({', '.join(sums)})")

    options = {"disturbance_spectrum": stacked(loads), "noise_spectrum": stacked(zip(noises))}
    if rng.random() < 0.4:
        needed = 1 / G[list(problem.regulated), : model.controls].max(axis=0).clip(1e-30)
        options["max_control_rms"] = rounded(between(rng, 1, 10) * needed).tolist()
    return replace(problem, spectra=Spectra(loads, noises)).with_options(**options)


def density(omega, own, damping, rms):
    """One-sided, per rad/s."""
    gain = own**2 / (own**2 - omega**2 + 2j * damping * own * omega)
    return rms**2 * 4 * damping / (np.pi * own) * abs(gain) ** 2


def true_rms(problem, loop):
    """Of the regulated outputs and then the controls."""
    model, dt, spectra, seen = loop.truth.model, problem.dt, problem.spectra, list(problem.measured)
    poles = np.append(loop.system.rates, [w * (1j - z) for w, z, _ in spectra.loads[0]])
    sharp = poles[poles.imag > -3 * poles.real][:60]
    across = sharp.imag[:, None] + np.outer(sharp.real, np.sinh(np.linspace(-6, 6, 100)))
    slowest = abs(poles).min()
    top = np.pi / dt if dt else 1e6 * problem.speed
    omega = np.append(np.geomspace(1e-3 * slowest, top, 6000), across.clip(1e-300, top))
    omega = np.unique(omega[omega >= 1e-3 * slowest]) / (1 + 1e-7)

    G = loop.truth.response(omega)
    K = loop.controller.response(omega)[:, :, -len(seen) :]
    S = np.linalg.inv(np.eye(len(seen)) - G[:, seen, : model.controls] @ K)
    to_controls, rows = K @ S, [seen.index(i) for i in problem.regulated]
    gains = G[:, list(problem.regulated), : model.controls]
    noise = [
        density(omega, *n) if n[0] else n[2] ** 2 * dt / np.pi + 0 * omega for n in spectra.noises
    ]
    signals = np.concatenate([gains @ to_controls, to_controls], axis=1)
    total = np.einsum("fij,jf->fi", abs(signals) ** 2, noise)
    for alias in ALIASES * 2 * np.pi / dt if dt else [0]:
        # With dt=, the loads act on the continuous plant. Otherwise their samples are held.
        free = (Truth(model, 0).response(omega + alias) if problem.digital else G)[
            :, :, model.loads
        ]
        signals = np.concatenate([S[:, rows], to_controls], axis=1) @ free[:, seen]
        loads = [sum(density(omega + alias, *part) for part in parts) for parts in spectra.loads]
        total += np.einsum("fij,jf->fi", abs(signals) ** 2, loads)
    return np.sqrt(np.trapezoid(total, omega, axis=0))


def rms_faults(judge, design, tolerance, slack):
    problem = judge.problem
    if not problem.spectra:
        return
    each = [true_rms(problem, loop) for loop in judge.loops]
    given = np.append(design.rms.outputs, design.rms.controls)
    if (abs(given - each[0]) > tolerance * (5 if problem.kind == "data" else 1) * each[0]).any():
        yield "figure", f"rms is given as {given}, and is {each[0]}"
    controls = np.max(each, axis=0)[len(problem.regulated) :]
    if (controls > np.multiply(problem.options.get("max_control_rms", np.inf), 1 + slack)).any():
        yield "bound", f"max_control_rms: the controls have {controls}"


def realisation_faults(design, response):
    """One realisation of a drift and a narrow peak shows their RMS only roughly."""
    signals = np.vstack([np.reshape(x, (-1, len(response.time))) for x in (response.y, response.u)])
    given = np.append(design.rms.outputs, design.rms.controls)
    if (abs(np.sqrt(np.mean(signals**2, axis=1)) - given) > 0.5 * given).any():
        yield "response", f"has an RMS of {signals.std(axis=1)}, against {given}"
