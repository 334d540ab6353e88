"""Progress bars on standard error."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")


class Progress:
    """Bars for one piece of work; ``None`` shows them on a terminal or in a notebook."""

    def __init__(self, shown: bool | None) -> None:
        interactive = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        self.shown = interactive if shown is None else bool(shown)
        self._display: Any = None

    def track(self, items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
        """Yield the items while a bar counts them; without a total the bar pulses."""
        if not self.shown:
            yield from items
            return
        display = self._started()
        task, done = display.add_task(label, total=total), 0
        try:
            for item in items:
                done += 1
                yield item
                display.advance(task)
        finally:
            display.update(task, completed=done, total=total or done)

    def _started(self) -> Any:
        if self._display is None:
            from rich import console, progress

            self._display = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                redirect_stdout=False,
                refresh_per_second=4,
            )
            self._display.start()
        return self._display

    def close(self) -> None:
        """Give the terminal back."""
        if self._display is not None:
            self._display.stop()
            self._display = None
