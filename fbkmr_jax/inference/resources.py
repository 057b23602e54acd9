"""What a posterior has to work with."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from fbkmr_jax.runtime.devices import Placement
from fbkmr_jax.runtime.engine import Call, run_alone, run_calls
from fbkmr_jax.runtime.held import Held
from fbkmr_jax.runtime.progress import Progress
from fbkmr_jax.runtime.workers import Workers


class Resources(NamedTuple):
    placement: Placement
    chain_workers: Workers
    row_workers: Workers  # for passes over the rows; these may be remote
    progress: Progress

    @classmethod
    def in_this_thread(cls, placement: Placement) -> "Resources":
        return cls(placement, Workers(), Workers(), Progress())

    def run(self, calls: list[Call]) -> list[Any]:
        return run_calls(calls, self.placement, self.chain_workers)

    @property
    def on_device(self) -> bool:
        """Whether plans are computed in batches on a device, rather than at once in NumPy. They need float64."""
        return self.placement.is_batched(single=False)

    def compute(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """One compiled call in float64. On a CPU it runs in this thread."""
        if not self.on_device:
            return compute(self.placement, function, *arguments)
        leaves = jax.tree.leaves([each.tree if isinstance(each, Held) else each for each in arguments])
        memory = 32 * sum(map(np.size, leaves)) + 2**21  # as `Solver.memory` has it
        return self.run([Call(function, arguments, (), False, memory)])[0]

    def each(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """function(*task) for each task, on this machine's threads."""
        return self.chain_workers.map(function, tasks)


def compute(placement: Placement, function: Callable[..., Any], *arguments: Any) -> Any:
    return run_alone(Call(function, arguments, (), float32=False, memory=0), placement)
