"""What the benchmarks share: the real data, timing and peak memory."""

import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gmfpca

warnings.simplefilter("ignore", gmfpca.FitWarning)
PAPER = {"calibrate": False, "refine": False}  # the paper's method


def shared(name: str) -> Path:
    """Return a file of the real data, or stop if it is absent."""
    path = Path(__file__).resolve().parents[2] / "shared" / name
    if not path.exists():
        sys.exit(f"This benchmark needs ../shared/{name}, which is absent.")
    return path


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """Return a call's result and its wall time in seconds."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def cpu_seconds() -> float:
    """Return the CPU time of this process and its finished children."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def peak_gigabytes() -> float:
    """Return this process's peak resident memory (on Linux)."""
    # Unlike `ru_maxrss`, this does not start at the parent's.
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def measured(*command: Any, **environment: str) -> tuple[float, float, float]:
    """Run a command in a process of its own; return its seconds, peak gigabytes and busy cores."""
    start = time.perf_counter()
    process = subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    seconds = time.perf_counter() - start
    return seconds, usage.ru_maxrss * 1024 / 1e9, (usage.ru_utime + usage.ru_stime) / seconds


def row(*cells: Any) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles: str) -> None:
    """Start a Markdown table."""
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def compile_kernels(family: str = "binomial") -> gmfpca.Fit:
    """Run a tiny fit, so that timings leave out compilation and imports."""
    small = gmfpca.simulate(family, n_subjects=20, n_visits=3, n_points=40, seed=0)
    return gmfpca.fit(small.curves, family, n_components=2)
