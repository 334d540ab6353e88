"""What the command line says."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from gmfpca.errors import FitWarning


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # as under `| head`: the files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Console:
    """Results go to standard output; steps, warnings and errors to standard error."""

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.warnings: list[str] = []  # every FitWarning so far

    def result(self, text: str) -> None:
        """Show what was computed."""
        if not self.quiet:
            _print(text, sys.stdout)

    def step(self, text: str) -> None:
        """Say what is being done."""
        if not self.quiet:
            _print(text, sys.stderr)

    def alert(self, text: str) -> None:
        """Say something that --quiet does not hide."""
        _print(text, sys.stderr)

    def error(self, message: str) -> None:
        """Show the one line that explains a failure."""
        self.alert(f"gmfpca: error: {' '.join(message.splitlines())}")

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Show each warning once, without Python's file and line."""
        shown = set()

        def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                self.alert(f"Warning: {message}")
                if issubclass(category, FitWarning):
                    self.warnings.append(str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = show
            yield
