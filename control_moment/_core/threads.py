"""Run work on small matrices with one BLAS thread.

numpy, scipy and slycot each bring their own BLAS. On small matrices its threads gain nothing, and
the idle threads of one library spin and stall the next, which makes a design two or three times
slower.

Some libraries count their threads for the whole process, and others for each Python thread. So of
several calls that overlap, only the first sets a limit, and it restores what it found when it ends.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# From about this order on, a dense factorisation gains from a second thread.
_LARGE_ORDER = 500
_LIMITING = threading.Lock()


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds, and importing the package has loaded all that it uses."""
    return ThreadpoolController()


@contextmanager
def threads_for(order: int) -> Iterator[None]:
    """Limit BLAS to one thread within the block, unless matrices of this order gain from more."""
    with ExitStack() as stack:
        if order < _LARGE_ORDER and _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield
