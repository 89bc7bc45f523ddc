"""Run independent solves in turn or on an executor, with an optional progress bar."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Runner:
    """The user's `executor=` and `progress=` options."""

    executor: Executor | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not "
                f"{type(self.executor).__name__}. For a Dask client, pass client.get_executor()."
            )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # An executor cannot be pickled, so a copy of a result works serially and in silence.
        return Runner, ()

    def map(
        self, task: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        """Apply `task` to each item. With an executor, both must pickle."""
        if self.executor is None:
            return [task(item) for item in self.track(items, label)]
        futures = [self.executor.submit(task, item) for item in items]
        try:
            return [future.result() for future in self.track(futures, label)]
        finally:
            for future in futures:
                future.cancel()

    def track(self, items: Sequence[Item], label: str) -> Iterable[Item]:
        """Iterate over `items`, behind a progress bar if one was asked for."""
        if not self.progress:
            return items
        from tqdm import tqdm

        return tqdm(items, desc=label)

    @contextmanager
    def counter(self, label: str) -> Iterator[Callable[[], object]]:
        """A function to call after each of an unknown number of steps."""
        if not self.progress:
            yield lambda: None
            return
        from tqdm import tqdm

        with tqdm(desc=label, unit=" steps") as bar:
            yield bar.update


SERIAL = Runner()
