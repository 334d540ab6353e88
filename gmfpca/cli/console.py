"""What the command line says, with flags in place of Python's argument names."""

import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from gmfpca.errors import FitWarning

_SAME_NAME = """bin_width chains columns dayfirst decimal draws encoding explained exposure family
    formula grid_step knots local log_likelihood max_gigabytes max_sssod partitions periodic
    posterior_predictive prior refine seed separator sheet subject time timezone trials tune value
    visit visit_effects wear weight widths"""
FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME_NAME.split()} | {
    "engine": "--sampler",
    "how": "--coarsen-by",
    "minutes": "--keep-worn",
    "n": "--coarsen",
    "n_components": "--components",
    "n_days": "--days",
    "n_jobs": "--jobs",
    "n_subjects": "--subjects",
    "on": "--on",
}
_VALUE = r"""'[^']*'|"[^"]*"|\[[^\]]*\]|True|False|nan|-?inf|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"""
# Not inside a path or a quoted label, such as data/subject=7/ or 'time=0'.
_ASSIGNMENT = re.compile(rf"""(?<![\w/\\'"-])({"|".join(FLAGS)})=({_VALUE}|(?![\w/\\]))""")
_BARE_NAME = re.compile(
    rf"""(?<![\w/\\'"-])({"|".join(name for name in FLAGS if "_" in name)})(?![\w/\\=]|\.\w)"""
)
_PHRASES = {
    r"an int counts points and a float is a share, so give a smaller int or a float below 1": (
        "give fewer points, or a share below 1"
    ),
    r", or select the complete rows first with curves\[.*\]": ", or remove those rows",
    r"\bthreshold\(\), give trials": "--threshold, give --trials",
    r", or None for all": ", or leave it out for all cores",
    r"; use gmfpca\.mfpca\.": "; use `gmfpca fit --family gaussian`.",
    r"with NaN where a curve was not observed": "with empty cells where nothing was observed",
    r"^where (?=has|is)": "--mask ",
    r"^table (?=has)|(?<=is in )table|(?<=column of )table|(?<=them in )table": "--covariates",
    r"\bread_table takes\b": "--covariates takes",
}


def _flag(match: re.Match[str]) -> str:
    flag, value = FLAGS[match[1]], match[2]
    if value in ("", "True"):
        return flag
    if value == "False":
        return flag.replace("--", "--no-", 1)
    if value.startswith("["):
        return f"{flag} {value[1:-1].replace(', ', ' ')}"
    is_text = value.startswith(("'", '"'))
    return f"{flag} {shlex.quote(value[1:-1]) if is_text else value}"


def with_flags(message: str) -> str:
    """Reword a message of the library for the command line, on one line."""
    message = " ".join(line.strip() for line in message.splitlines())
    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)
    return _BARE_NAME.sub(lambda match: FLAGS[match[1]], _ASSIGNMENT.sub(_flag, message))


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
        self.warnings: list[str] = []  # every FitWarning so far, in the library's words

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
        self.alert(f"gmfpca: error: {with_flags(message)}")

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Show each warning once, without Python's file and line."""
        shown = set()

        def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                self.alert(f"Warning: {with_flags(str(message))}")
                if issubclass(category, FitWarning):
                    self.warnings.append(str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = show
            yield
