"""Sizes beyond which a dense method is refused, before it allocates anything."""

from .errors import MomentError

# Each keeps the work within about 10 GB; docs/limits.md has the measurements.
DENSE_STATES = 10_000
DENSE_DESIGN_STATES = 4_000
GENERATOR_STATES = 2_000
MATRIX_ENTRIES = 50_000_000
# Each can cost a sparse factorisation, and a few dozen states of the model.
UNSTABLE_POLES = 50
# A nonlinear plant is evaluated twice for each state, at 2.5 points for each term of a polynomial.
NONLINEAR_STATES, NONLINEAR_TERMS = 60, 3500
NONLINEAR_TONES, NONLINEAR_GENERATOR_STATES = 3, 12
# Each takes two states of the compensator for each regulated output.
NONLINEAR_HARMONICS = 40


def require_within(size: int, limit: int, what: str, alternative: str) -> None:
    if size > limit:
        raise MomentError(f"{what} is {size:,}, above the limit of {limit:,}. {alternative}")


def require_generator_fits(states: int) -> None:
    require_within(
        states,
        GENERATOR_STATES,
        "the number of generator states",
        "The moments of separate tones are independent: split the generator, or call "
        "frequency_moments at each frequency.",
    )
