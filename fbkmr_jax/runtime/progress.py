"""The progress display, on standard error: the stage, a share that never falls, and how the chains stand."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

# In a log, a line now and then: the seconds before the first, how the wait grows, and its most.
FIRST_LINE, GROWTH, LONGEST_WAIT = 5.0, 1.3, 120.0
TICK = 1.0  # seconds. The clock runs on through a long step, so that nobody takes the fit for hung


class Progress:
    """Keeps count. Subclasses show it.

    How long chains must run is known only as they do. So each piece of work takes its part of the share that is left,
    by what is expected just then: bad news slows the share, and cannot turn it back.
    """

    def __init__(self, is_shown: bool = False, title: str = "") -> None:
        self.is_shown, self.title = is_shown, title
        self.share, self.until, self.left = 0.0, 1.0, 0.0
        self.stage, self.activity, self.standing = "Starting", "", ""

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

    def advance(self, done: float) -> None:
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
        where = ": ".join(filter(None, [self.title, self.stage, self.activity]))
        return "; ".join(filter(None, [where, self.standing]))


class Step(Progress):
    """One unit of another's work, which has stages of its own."""

    def __init__(self, whole: Progress, title: str) -> None:
        super().__init__(whole.is_shown, title)
        self.whole, self.passed_on = whole, 0.0

    def show(self) -> None:
        self.whole.advance(self.share - self.passed_on)
        self.whole.describe(self.words)
        self.passed_on = self.share


class Bar(Progress):
    def __init__(self, bar: tqdm, title: str) -> None:
        super().__init__(True, title)
        self.bar = bar

    def show(self) -> None:
        with self.bar.get_lock():
            is_news, self.bar.desc = self.words != self.bar.desc, self.words
            if not self.bar.update(int(100 * self.share) - self.bar.n) and is_news:
                self.bar.refresh()


class Lines(Progress):
    def __init__(self, title: str) -> None:
        super().__init__(True, title)
        self.lock = threading.Lock()
        self.began, self.wait, self.due = time.monotonic(), FIRST_LINE, 0.0

    def show(self) -> None:
        with self.lock:
            if (elapsed := time.monotonic() - self.began) >= self.due or self.activity == "done":
                line = f"{int(100 * self.share):3d}% {tqdm.format_interval(elapsed)} {self.words}"
                print(line, file=sys.stderr, flush=True)
                self.due, self.wait = elapsed + self.wait, min(GROWTH * self.wait, LONGEST_WAIT)


@contextmanager
def progress_display(shown: bool, title: str = "") -> Iterator[Progress]:
    """A bar on a terminal or in a notebook, and otherwise lines. `title` tells apart the fits of one call."""
    if not shown:
        yield Progress()
        return
    redraws = sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
    layout = "{percentage:3.0f}% |{bar:8}| {elapsed} {desc}"
    with tqdm(
        total=100, file=sys.stderr, bar_format=layout, miniters=0, dynamic_ncols=True, disable=not redraws
    ) as bar:
        progress = Bar(bar, title) if redraws else Lines(title)
        with _ticking(progress):
            yield progress
        progress.finish()


@contextmanager
def _ticking(progress: Progress) -> Iterator[None]:
    ended = threading.Event()

    def tick() -> None:
        while not ended.wait(TICK):
            progress.show()

    (clock := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        clock.join()
