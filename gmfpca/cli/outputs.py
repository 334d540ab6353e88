"""The output folder."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import gmfpca
from gmfpca.cli import tables
from gmfpca.cli.console import Console
from gmfpca.errors import InputError
from gmfpca.results.fit import Fit

FIT, REPORT, FITTED = "fit.nc", "report.html", "fitted.csv"
COMPARISON, AGREEMENT = "bin_widths.csv", "bin_width_agreement.csv"
_TABLES = {
    "subject_scores.csv": lambda fit: tables.score_table(fit, "subject"),
    "visit_scores.csv": lambda fit: tables.score_table(fit, "visit"),
    "eigenfunctions.csv": tables.eigenfunction_table,
    "eigenvalues.csv": tables.eigenvalue_table,
    "mean.csv": tables.mean_table,
}
_RESULTS = (FIT, REPORT, *_TABLES)


@contextmanager
def folder(path: str | Path, names: tuple[str, ...] = _RESULTS) -> Iterator[Path]:
    """Yield a folder that takes files of those names; a new one that stays empty is removed."""
    if not str(path).strip():
        raise InputError("--out is empty; name a folder.")
    out, created = Path(path).expanduser(), []
    try:
        try:
            created = [part for part in (out, *out.parents) if not part.exists()]
            out.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=out, buffering=0) as probe:
                probe.write(b"0")
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"The folder {path} cannot be written to ({reason}); choose another with --out."
            ) from error
        for name in names:
            if (out / name).is_dir():
                raise InputError(f"{out / name} is a folder; remove it or choose another --out.")
        yield out
    finally:
        for part in created:
            with suppress(OSError):  # it holds results
                part.rmdir()


def write_results(fit: Fit, out: Path) -> None:
    """Write the fit, before anything else can fail, and then its tables."""
    gmfpca.save(fit, out / FIT)
    (out / REPORT).unlink(missing_ok=True)  # it would describe an earlier fit
    for name, build in _TABLES.items():
        tables.write_csv(out / name, [build(fit)], fit)


def conclude(fit: Fit, out: Path, console: Console, *more: str, **sections: Any) -> None:
    """Show the summary, write the report and list the files."""
    console.result(f"{replace(fit, warnings=()).summary()}\n")  # warnings were shown as they arose
    console.step("Drawing the report")
    gmfpca.report(fit, out / REPORT, **sections)
    console.result(f"Wrote to {out}: {', '.join([FIT, *_TABLES, *more])}")
    console.result(f"Open {out / REPORT} in a browser.")
