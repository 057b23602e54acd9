"""What a posterior has to work with."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from fbkmr_jax.runtime.checkpoint import Journal
from fbkmr_jax.runtime.devices import Placement, numerics
from fbkmr_jax.runtime.engine import Call, run_calls
from fbkmr_jax.runtime.progress import Progress
from fbkmr_jax.runtime.workers import Workers
from fbkmr_jax.solvers.streaming import CHUNK_ROWS

BLOCK_ROWS = 16 * CHUNK_ROWS  # the rows of one task in a pass
BLOCKS_PER_STEP = 16  # the tasks in one step of a checkpoint, for every two workers


class Workbench(NamedTuple):
    placement: Placement
    journal: Journal
    chain_workers: Workers
    row_workers: Workers  # for passes over the rows; these may be remote
    progress: Progress

    def run(self, calls: list[Call]) -> list[Any]:
        label = " ".join(f"{call.function.__name__}{call.shared}" for call in calls)
        return self.journal.step(label, lambda: run_calls(calls, self.placement, self.chain_workers))

    def stream(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], gather: Callable[[Iterator[Any]], Any]
    ) -> Iterator[Any]:
        """Map a float64 function over blocks of rows, and yield `gather` of each run of results."""
        pending = ((self.placement, function, *task) for task in tasks)
        while group := list(islice(pending, BLOCKS_PER_STEP)):
            yield self.journal.step(function.__name__, lambda: gather(self.row_workers.map(in_float64, group)))


def in_float64(placement: Placement, function: Callable[..., Any], *arguments: Any) -> Any:
    with numerics(placement.devices(single=False)[0]):
        return function(*arguments)
