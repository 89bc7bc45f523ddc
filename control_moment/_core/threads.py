"""Run work on small matrices with one BLAS thread.

numpy, scipy and slycot each bring their own BLAS. On small matrices its threads gain nothing, and
the idle threads of one library spin and stall the next, which makes a design two or three times
slower. The number of threads belongs to the process, so calls that overlap share one limit: the
first sets it, and the last restores what the user had.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# From about this order on, a dense factorisation gains from a second thread.
_LARGE_ORDER = 500


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds, and importing the package has loaded all that it uses."""
    return ThreadpoolController()


class _SharedLimit:
    def __init__(self) -> None:
        self._lock, self._holders, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._restore.close()


_ONE_THREAD = _SharedLimit()


@contextmanager
def threads_for(order: int) -> Iterator[None]:
    """Limit BLAS to one thread within the block, unless matrices of this order gain from more."""
    if order >= _LARGE_ORDER:
        yield
        return
    with _ONE_THREAD:
        yield
