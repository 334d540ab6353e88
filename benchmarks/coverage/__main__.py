"""Measure the coverage of every interval, and print one Markdown table."""

import argparse
import re
import sys
import time
from collections import defaultdict
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from benchmarks.coverage.outcomes import Outcome
from benchmarks.coverage.running import pool, replicate, settings

PAGE = Path(__file__).resolve().parents[2] / "docs" / "coverage.md"
TITLES = ["Method", "Setting", "Interval", "Runs", "Found", "Width", "Withheld"]
FEWEST_RUNS = 10


def _measure(
    workers: Executor, key: tuple[str, str], count: int, seconds: float = np.inf
) -> dict[str, list[Outcome]]:
    found, end = defaultdict(list), time.perf_counter() + seconds
    runs = [workers.submit(replicate, key, number) for number in range(count)]
    for run in runs:
        if not run.cancelled():
            for name, outcome in run.result().items():
                found[name].append(outcome)
        if time.perf_counter() > end:
            for waiting in runs[FEWEST_RUNS:]:
                waiting.cancel()
    return found


def _width(outcomes: list[Outcome]) -> float:
    widths = [outcome.width for outcome in outcomes if not np.isnan(outcome.width)]
    return float(np.mean(widths)) if widths else np.nan


def _rate(outcomes: list[Outcome]) -> str:
    covered = 100 * np.array([outcome.covered for outcome in outcomes])
    error = f"±{covered.std() / np.sqrt(max(len(covered) - 1, 1)):.1f}%"
    if all(outcome.null for outcome in outcomes):
        return f"rejects {100 - covered.mean():.1f}{error}"
    return f"covers {covered.mean():.1f}{error}"


def _cells(outcomes: list[Outcome]) -> list[str]:
    withheld = np.mean([outcome.withheld for outcome in outcomes])
    width = f"{_width(outcomes):.3g}".replace("nan", "")
    return [str(len(outcomes)), _rate(outcomes), width, f"{withheld:.0%}" if withheld else ""]


def _line(cells: list[str]) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _header(titles: list[str]) -> list[str]:
    return [_line(titles), "|---" * len(titles) + "|"]


def _update_page(measured: dict[tuple[str, str], list[str]]) -> None:
    """Rewrite the table that ends the page, keeping the rows of settings that were not run."""
    text, _, table = PAGE.read_text("utf-8").partition(_line(TITLES))
    rows = _header(TITLES)
    for key in settings():
        kept = [row for row in table.splitlines() if row.startswith(_line(list(key)))]
        rows += measured.get(key, kept)
    PAGE.write_text(text + "\n".join(rows) + "\n", "utf-8")


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser("python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a pattern in 'method: setting'")
    parser.add_argument("-n", "--replicates", type=int, help="by default, each setting's own")
    parser.add_argument("--seconds", type=float, default=np.inf, help="end a setting after these")
    parser.add_argument("-j", "--jobs", type=int, default=2)
    parser.add_argument("--against", metavar="CHECKOUT", help="also run that version of gmfpca")
    parser.add_argument("--write", action="store_true", help=f"update the table in {PAGE.name}")
    options = parser.parse_args()
    chosen = {key: s for key, s in settings().items() if re.search(options.filter, ": ".join(key))}
    if not chosen:
        parser.error(f"no setting matches {options.filter!r}")
    print(*_header(TITLES + ["Found there", "Width over theirs"] * bool(options.against)), sep="\n")
    with pool(options.jobs) as workers, pool(options.jobs, options.against) as others:
        for key, setting in chosen.items():
            count, start = options.replicates or setting.replicates, time.perf_counter()
            found, theirs, rows = _measure(workers, key, count, options.seconds), {}, []
            count = max(map(len, found.values()))
            print(f"{': '.join(key)}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
            try:
                theirs = _measure(others, key, count) if options.against else {}
            except (ValueError, TypeError, AttributeError, KeyError) as error:
                print(f"The other checkout does not offer this: {error}", file=sys.stderr)
            for name, outcomes in found.items():
                cells = [*key, name, *_cells(outcomes)]
                rows.append(_line(cells))
                if name in theirs:
                    ratio = _width(outcomes) / _width(theirs[name])
                    cells += [_rate(theirs[name]), f"{ratio:.2f}"]
                print(_line(cells), flush=True)
            if options.write:
                _update_page({key: rows})


if __name__ == "__main__":
    main()
