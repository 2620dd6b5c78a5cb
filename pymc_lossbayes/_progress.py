"""The progress bar that every long-running function shows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)


@contextmanager
def progress(
    description: str, total: int | None, *, enabled: bool
) -> Iterator[Callable[[int], None]]:
    """Show a bar, and yield a function that advances it by a number of steps."""
    if not enabled:
        yield lambda steps: None
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    # Without a refresh thread, it is safe to fork workers while the bar is up.
    with Progress(*columns, console=Console(stderr=True), auto_refresh=False) as bar:
        task = bar.add_task(description, total=total)
        drawn_at = bar.get_time()

        def advance(steps: int) -> None:
            nonlocal drawn_at
            bar.advance(task, steps)
            if bar.get_time() - drawn_at > 0.1:
                bar.refresh()
                drawn_at = bar.get_time()

        yield advance
