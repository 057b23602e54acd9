"""The progress display, on standard error: the stage, a share that never falls, and how the chains stand."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

# In a log, a line now and then: the seconds before the first, how the wait grows, and its most.
FIRST_LINE, GROWTH, LONGEST_WAIT = 5.0, 1.3, 120.0


class Progress:
    """Keeps count. Subclasses show it.

    How long chains must run is known only as they do. So each piece of work takes its part of the share that is left,
    by what is expected just then: bad news slows the share, and cannot turn it back.
    """

    def __init__(self) -> None:
        self.share, self.until, self.left = 0.0, 1.0, 0
        self.stage = self.activity = self.standing = ""

    def begin(self, stage: str, until: float = 1.0) -> None:
        """A stage that ends at this share."""
        self.stage, self.until, self.activity, self.standing = stage, until, "", ""
        self.show()

    def describe(self, activity: str) -> None:
        self.activity = activity
        self.show()

    def note(self, standing: str) -> None:
        """How far the chains are from converged."""
        self.standing = standing
        self.show()

    def expect(self, left: int) -> None:
        """The work that is left of the stage, in the units of `advance`."""
        self.left = left

    def advance(self, done: int) -> None:
        if (done := min(done, self.left)) > 0:
            self.share, self.left = self.share + (self.until - self.share) * done / self.left, self.left - done
            self.show()

    def finish(self) -> None:
        self.share, self.activity = 1.0, "done"
        self.show()

    def show(self) -> None:
        pass

    @property
    def words(self) -> str:
        return "; ".join(filter(None, [": ".join(filter(None, [self.stage, self.activity])), self.standing]))


class Bar(Progress):
    def __init__(self, bar: tqdm) -> None:
        super().__init__()
        self.bar = bar

    def show(self) -> None:
        self.bar.set_description_str(self.words, refresh=self.words != self.bar.desc)
        self.bar.update(int(100 * self.share) - self.bar.n)


class Lines(Progress):
    def __init__(self) -> None:
        super().__init__()
        self.began, self.wait, self.due = time.monotonic(), FIRST_LINE, 0.0

    def show(self) -> None:
        if (elapsed := time.monotonic() - self.began) >= self.due or self.activity == "done":
            print(
                f"{int(100 * self.share):3d}% {tqdm.format_interval(elapsed)} {self.words}", file=sys.stderr, flush=True
            )
            self.due, self.wait = elapsed + self.wait, min(GROWTH * self.wait, LONGEST_WAIT)


@contextmanager
def progress_display(shown: bool) -> Iterator[Progress]:
    """A bar on a terminal or in a notebook, and otherwise lines."""
    redraws = shown and (sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__)
    layout = "{percentage:3.0f}% |{bar:12}| {elapsed} {desc}"
    with tqdm(
        total=100, file=sys.stderr, bar_format=layout, miniters=0, dynamic_ncols=True, disable=not redraws
    ) as bar:
        progress = Bar(bar) if redraws else Lines() if shown else Progress()
        yield progress
        progress.finish()
