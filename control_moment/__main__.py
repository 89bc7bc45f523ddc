"""``python -m control_moment``: design the paper's HiMAT compensator."""

import argparse
from collections.abc import Sequence

import matplotlib

from ._api.assign import assign_moment
from ._moments.assignability import assignability
from .examples import himat

# The length of the paper's figure.
_DURATION = 20.0

_PROBLEM = """\
The unstable HiMAT aircraft flies in a constant wind and a gust at 3 rad/s. Its elevon and
canard control the angle of attack (alpha) and the pitch angle (theta). The target is to
reject the wind, and to leave an oscillation of a tenth of the gust in each angle."""

_KEY = """\
Each of these matrices, a "moment", is a steady state: an entry says how much of the
column's signal shows in the row's signal. The column "constant" is the wind, and the other
two are the gust. So M_cl says that the wind is gone, and that a tenth of the gust is left."""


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
    print(_PROBLEM, assignability(*problem), design, _KEY, sep="\n\n")
    if options.plot:
        matplotlib.use("Agg")
        title = "HiMAT: the wind is rejected, and a tenth of the gust is left"
        plot = design.response(_DURATION).plot(title=title)
        try:
            plot.figure.savefig(options.plot, dpi=120)
        except (OSError, ValueError) as error:
            parser.error(f"cannot write {options.plot}: {error}")
        print(f"\nThe response is in {options.plot}")


if __name__ == "__main__":
    main()
