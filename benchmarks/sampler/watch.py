"""Call the package, and note what it should not do: raw exceptions, warnings and printing."""

import contextlib
import io
import signal
import time
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path

import control_moment as cm


class Hang(BaseException):
    """Not an `Exception`, which the package might catch."""


@contextlib.contextmanager
def time_limit(seconds):
    """In seconds of CPU, so that a busy machine does not change a verdict.

    The clock of an outer limit stands still meanwhile.
    """

    def interrupt(*_):
        raise Hang

    previous = signal.signal(signal.SIGPROF, interrupt)
    outer, _ = signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, outer)
        signal.signal(signal.SIGPROF, previous)


@dataclass
class Outcome:
    value: object = None
    refusal: Exception | None = None
    warned: bool = False
    seconds: float = 0.0


def _is_deliberate(error):
    """The package's own error, or a plain one that it raises itself for an unsupported pair."""
    frames = traceback.extract_tb(error.__traceback__)
    own = Path(cm.__file__).parent in Path(frames[-1].filename).parents
    plain = type(error) in (ValueError, TypeError) and own and frames[-1].line.startswith("raise")
    users = any(frame.name == "stabilizer" and frame.filename == "<string>" for frame in frames)
    return isinstance(error, cm.MomentError) or plain or users


def watched(what, call, faults, *, may_warn=(), may_print=False, seconds=60):
    """Run `call`, and add to `faults`. A `UserWarning` with a phrase of `may_warn` is due."""
    outcome, printed, start = Outcome(), io.StringIO(), time.process_time()
    with (
        warnings.catch_warnings(record=True) as caught,
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
    ):
        warnings.simplefilter("always")
        try:
            with time_limit(seconds):
                outcome.value = call()
        except Hang:
            faults.append(("cut off", f"{what}: after {seconds} s"))
        except Exception as error:
            if _is_deliberate(error):
                outcome.refusal = error
            else:
                last = traceback.extract_tb(error.__traceback__)[-1]
                place = f"{Path(last.filename).name}:{last.lineno}"
                faults.append(("raw exception", f"{what}: {error!r} at {place}"))
    outcome.seconds = time.process_time() - start
    for warning in {str(w.message): w for w in caught}.values():
        if warning.category is UserWarning and any(p in str(warning.message) for p in may_warn):
            outcome.warned = True
        else:
            place = f"{Path(warning.filename).name}:{warning.lineno}"
            faults.append(("stray warning", f"{what}: {warning.message!r} at {place}"))
    if printed.getvalue() and not may_print:
        faults.append(("stray warning", f"{what} printed {printed.getvalue()[:80]!r}"))
    return outcome


def designed(problem, faults, what="design"):
    due = {
        "from rest": problem.model.equations,
        "robust=True has no effect": problem.robust and problem.target.any(),
        "makes no use of the measurements": set(problem.measured) - set(problem.regulated),
    }
    phrases, progress = [phrase for phrase in due if due[phrase]], "progress" in problem.options
    return watched(what, problem.prepared(), faults, may_warn=phrases, may_print=progress)
