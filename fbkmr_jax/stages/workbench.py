"""What a posterior has to work with."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from fbkmr_jax.runtime.checkpoint import Journal
from fbkmr_jax.runtime.devices import Placement, numerics
from fbkmr_jax.runtime.engine import Call, run_calls
from fbkmr_jax.runtime.progress import Progress
from fbkmr_jax.runtime.workers import Workers
from fbkmr_jax.solvers.streaming import CHUNK_ROWS

BLOCK_ROWS = 16 * CHUNK_ROWS  # the rows of one task in a pass
BLOCKS_PER_STEP = 16  # the tasks in one step of a checkpoint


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
        self,
        function: Callable[..., Any],
        blocks: Sequence[Any],
        task: Callable[[Any], tuple[Any, ...]],
        gather: Callable[[Iterator[Any]], Any],
    ) -> Iterator[Any]:
        """Compute function(*task(block)) in float64 for each block of rows, and yield `gather` of each run of them."""
        results = None

        def gather_from(first: int) -> Any:
            nonlocal results
            # One map serves all the steps that a checkpoint lacks, so that workers never wait between them.
            if results is None:
                tasks = ((self.placement, function, *task(block)) for block in blocks[first:])
                results = self.row_workers.map(in_float64, tasks)
            return gather(islice(results, BLOCKS_PER_STEP))

        for first in range(0, len(blocks), BLOCKS_PER_STEP):
            yield self.journal.step(function.__name__, partial(gather_from, first))


def in_float64(placement: Placement, function: Callable[..., Any], *arguments: Any) -> Any:
    with numerics(placement.devices(single=False)[0]):
        return function(*arguments)
