"""Measure the coverage of every interval, and print one Markdown table."""

import argparse
import re
import sys
import time
from collections import defaultdict
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.coverage.outcomes import Outcome
from benchmarks.coverage.running import pool, replicate, settings

PAGE = Path(__file__).resolve().parents[2] / "docs" / "coverage.md"
TITLES = ["Method", "Setting", "Interval", "Runs", "Found", "Width", "Withheld"]
TABLE = PAGE.parent / "data" / "coverage.csv"
SUMMARY = ["Method", "Settings", "Intervals", "Median", "Clearly below 90%", "Lowest"]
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


def _figures(outcomes: list[Outcome]) -> dict[str, object]:
    covered, null = 100 * np.array([o.covered for o in outcomes]), all(o.null for o in outcomes)
    return {
        "runs": len(outcomes),
        "measure": "rejects" if null else "covers",
        "percent": round(100 - covered.mean() if null else covered.mean(), 1),
        "error": round(covered.std() / np.sqrt(max(len(covered) - 1, 1)), 1),
        "width": float(f"{_width(outcomes):.3g}"),
        "withheld": round(100 * np.mean([outcome.withheld for outcome in outcomes])),
    }


def _rate(outcomes: list[Outcome]) -> str:
    return "{measure} {percent}±{error}%".format(**_figures(outcomes))


def _line(cells: list[str]) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _header(titles: list[str]) -> list[str]:
    return [_line(titles), "|---" * len(titles) + "|"]


def _summary(table: pd.DataFrame) -> list[str]:
    """Return a row for each method; a true zero counts as covered where it is not rejected."""
    table = table[~table["interval"].str.contains("power")]  # those rows should reject
    held = table["percent"].where(table["measure"] == "covers", 100 - table["percent"])
    low = held < 90 - 2 * table["error"]
    rows = _header(SUMMARY)
    for method, own in table.assign(held=held, low=low).groupby("method", sort=False):
        worst = own.loc[own["held"].idxmin()]
        where = f"{worst.held:.0f}±{worst.error:.0f}%: {worst.interval}; {worst.setting}"
        counts = (
            own["setting"].nunique(),
            len(own),
            f"{own['held'].median():.1f}%",
            own["low"].sum(),
        )
        rows.append(_line([f"`{method}`", *map(str, counts), where]))
    return rows


def _write(key: tuple[str, str], rows: list[dict[str, object]]) -> None:
    """Replace a setting's rows in the data file, and the summary that ends the page."""
    known = pd.read_csv(TABLE).to_dict("records") if TABLE.exists() else []
    rows = [row for row in known if (row["method"], row["setting"]) != key] + rows
    table = pd.DataFrame([r for k in settings() for r in rows if (r["method"], r["setting"]) == k])
    table.to_csv(TABLE, index=False)
    text = PAGE.read_text("utf-8").partition(_line(SUMMARY))[0]
    PAGE.write_text(text + "\n".join(_summary(table)) + "\n", "utf-8")


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser("python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a pattern in 'method: setting'")
    parser.add_argument("-n", "--replicates", type=int, help="by default, each setting's own")
    parser.add_argument("--seconds", type=float, default=np.inf, help="end a setting after these")
    parser.add_argument("-j", "--jobs", type=int, default=2)
    parser.add_argument("--against", metavar="CHECKOUT", help="also run that version of gmfpca")
    parser.add_argument("--write", action="store_true", help=f"update {TABLE.name} and its summary")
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
                row = {"method": key[0], "setting": key[1], "interval": name} | _figures(outcomes)
                rest = row["runs"], _rate(outcomes), row["width"], f"{row['withheld']}%"
                cells = [*key, name, *map(str, rest)]
                rows.append(row)
                if name in theirs:
                    ratio = _width(outcomes) / _width(theirs[name])
                    cells += [_rate(theirs[name]), f"{ratio:.2f}"]
                print(_line(cells), flush=True)
            if options.write:
                _write(key, rows)


if __name__ == "__main__":
    main()
