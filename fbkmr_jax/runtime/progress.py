"""Progress bars, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class Progress:
    """A bar whose total can grow, as it does when chains run on. Without a bar, it does nothing."""

    def __init__(self, bar: tqdm | None = None) -> None:
        self.bar = bar

    def expect(self, remaining: int, activity: str) -> None:
        if self.bar is not None:
            self.bar.total = self.bar.n + remaining
            self.bar.set_postfix_str(activity)

    def advance(self, done: int) -> None:
        if self.bar is not None:
            self.bar.update(done)


@contextmanager
def progress_bar(title: str, unit: str, shown: bool) -> Iterator[Progress]:
    if not shown:
        yield Progress()
        return
    # A log file gets a line now and then, not ten a second.
    interval = 0.2 if sys.stderr.isatty() else 5.0
    with tqdm(desc=title, unit=unit, file=sys.stderr, mininterval=interval, dynamic_ncols=True) as bar:
        yield Progress(bar)
