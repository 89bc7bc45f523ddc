import argparse
import tempfile
from pathlib import Path

from . import __doc__ as usage
from .jobs import JOBS
from .sample import sample

parser = argparse.ArgumentParser(description=usage, formatter_class=argparse.RawTextHelpFormatter)
commands = parser.add_subparsers(dest="command", required=True)
commands.add_parser("jobs").add_argument("names", nargs="*", help="all by default")
commands.add_parser("sample").add_argument("seeds", nargs=2, type=int, help="first, and after last")
arguments = parser.parse_args()

with tempfile.TemporaryDirectory() as folder:
    if arguments.command == "jobs":
        for job in JOBS:
            if job.__name__ in (arguments.names or [job.__name__]):
                job(Path(folder))
    else:
        raise SystemExit(sample(range(*arguments.seeds), Path(folder)))
