"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress_bar(
    progress: bool | None, done: int = 0, total: int | None = None
) -> Iterator[Callable[[int, str], None]]:
    """Gives a function that adds steps and sets a note. By default only a terminal shows them."""
    if progress is False or (progress is None and not (sys.stderr and sys.stderr.isatty())):
        yield lambda count, note: None  # Even a disabled bar would start a thread.
        return
    with tqdm(total=total, initial=done, delay=0 if progress else 1, leave=False) as bar:

        def advance(count: int, note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(count)

        yield advance
