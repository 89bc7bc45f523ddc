"""``python -m control_moment``: design the paper's HiMAT compensator."""

import argparse
from collections.abc import Sequence

import matplotlib

from ._api.assign import assign_moment
from ._moments.assignability import assignability
from .examples import himat

# The length of the paper's figure.
_DURATION = 20.0


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m control_moment",
        description="Design the compensator of Jang and Lee for the HiMAT aircraft: reject a "
        "constant wind, and assign the response to a gust at 3 rad/s.",
    )
    parser.add_argument("--plot", metavar="FILE", help="save the response (.png, .pdf or .svg)")
    options = parser.parse_args(arguments)

    problem = himat()
    design = assign_moment(*problem, settling_time=_DURATION)
    print("HiMAT aircraft, in a constant wind and a gust at 3 rad/s", end="\n\n")
    print(assignability(*problem), design, sep="\n\n")
    if options.plot:
        matplotlib.use("Agg")
        plot = design.response(_DURATION).plot(title="HiMAT: wind rejected, gust response assigned")
        try:
            plot.figure.savefig(options.plot, dpi=120)
        except (OSError, ValueError) as error:
            parser.error(f"cannot write {options.plot}: {error}")
        print(f"\nThe response is in {options.plot}")


if __name__ == "__main__":
    main()
