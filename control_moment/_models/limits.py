"""Sizes beyond which a dense method is refused, before it allocates anything."""

from .._errors import MomentError

# Each keeps the work within about 10 GB; docs/limits.md has the measurements.
DENSE_STATES = 10_000
DENSE_DESIGN_STATES = 4_000
GENERATOR_STATES = 2_000
MATRIX_ENTRIES = 50_000_000
# Each can cost a sparse factorisation, and a few dozen states of the model.
UNSTABLE_POLES = 50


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
