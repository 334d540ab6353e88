"""The output folder."""

import os
import tempfile
import textwrap
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

import gmfpca
from gmfpca.answers.findings import Findings
from gmfpca.cli.console import Console
from gmfpca.errors import InputError, warn
from gmfpca.files import replacing
from gmfpca.forks import can_fork, together
from gmfpca.reporting.answers import sentences
from gmfpca.results.fit import Fit
from gmfpca.results.joint import JointFit, fits_of, map_fits
from gmfpca.storage.saving import FIT_FILE
from gmfpca.storage.tidy.csv_files import write_csv
from gmfpca.storage.tidy.of_fits import fitted_tables, score_stems

REPORT, FITTED = "report.html", "fitted.csv"
_FIT_TABLES = (
    *("subject_scores", "visit_scores", "eigenfunctions", "eigenvalues", "mean", "effects"),
    *("features", "preparation"),
)
_OF_A_REGRESSION = ("", "_excluded", "_subjects", "_function")
REGRESSION_FILES = (
    *(f"cox{part}.csv" for part in (*_OF_A_REGRESSION, "_measures", "_baseline_hazard")),
    *(f"glm{part}.csv" for part in _OF_A_REGRESSION),
)
ANSWER_FILES = ("population_mean.csv", "contrasts.csv", "totals.csv", "reliability.csv")
COMPARISON = "cross_validation.csv"
_OF_AN_EARLIER_FIT = (REPORT, FITTED, *REGRESSION_FILES, *ANSWER_FILES)
_RESULTS = (FIT_FILE, *_OF_AN_EARLIER_FIT, *(f"{name}.csv" for name in _FIT_TABLES))


def _check_names(out: Path, names: tuple[str, ...], arguments: Namespace) -> None:
    read = []
    for given in map(vars, [arguments, *arguments.outcomes.values()]):
        read += [*given.get("data", ()), given.get("covariates"), given.get("mask")]
    inputs = {os.path.realpath(Path(path).expanduser()) for path in read if path}
    for path in (out / name for name in names):
        if path.is_dir():
            raise InputError(f"{path} is a folder; remove it or choose another --out.")
        if os.path.realpath(path) in inputs:
            raise InputError(f"{path} is an input, and would be replaced; choose another --out.")


@contextmanager
def folder(
    path: str | Path, arguments: Namespace, names: tuple[str, ...] = _RESULTS
) -> Iterator[Path]:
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
        _check_names(out, names, arguments)
        yield out
    finally:
        for part in created:
            with suppress(OSError):  # it holds results
                part.rmdir()


def _score_files(fit: Any) -> tuple[str, ...]:
    fits = fits_of(fit) if isinstance(fit, Fit | JointFit) else []
    return tuple(f"{stem}.csv" for own in fits[:1] for stem in score_stems(own).values())


def _outdated(out: Path) -> tuple[str, ...]:
    """Name the files of an earlier fit in the folder that a new one may not replace."""
    if not (out / FIT_FILE).exists():
        return ()
    names = (*_OF_AN_EARLIER_FIT, "features.csv")
    try:
        return (*names, *_score_files(gmfpca.load(out / FIT_FILE)))
    except InputError as error:
        warn(f"Files of the earlier fit's scores may remain in {out}. {error}")
        return names


def _has_answers(fit: Any) -> bool:
    return isinstance(fit, Fit) and not fit.diagnostics.get("predicted")


def _prepare_report(fit: Fit) -> None:
    """Do what `conclude` will need, while a second process writes the results."""
    if can_fork():
        import_module("matplotlib.figure")
        if _has_answers(fit):
            Findings.usual(fit)


def write_results(fit: Fit, out: Path, arguments: Namespace) -> list[Path]:
    """Write the fit and its tables."""
    return together(lambda: _prepare_report(fit), lambda: _write_results(fit, out, arguments))[1]


def _write_results(fit: Fit, out: Path, arguments: Namespace) -> list[Path]:
    """Write the fit first, before anything else can fail."""
    outdated = _outdated(out)
    gmfpca.save(fit, out / FIT_FILE)
    _check_names(out, (*outdated, *_score_files(fit)), arguments)  # levels are known only now
    for name in outdated:
        (out / name).unlink(missing_ok=True)
    written = [out / FIT_FILE, *gmfpca.export(fit, out)]
    if getattr(arguments, "write_curves", None):
        written += gmfpca.export(fit.curves, out)
    return written


def write_table(table: pd.DataFrame, path: Path) -> Path:
    """Write one table."""
    with replacing(path) as draft:
        write_csv(draft, [table])
    return path


def write_answers(fit: Fit, found: Findings, out: Path, console: Console) -> list[Path]:
    """Say the answers, and write their tables in place of any earlier ones."""
    console.result("".join(f"{textwrap.fill(line, 100)}\n" for line in sentences(fit, found)))
    warn(*found.notes)
    written = [write_table(table, out / f"{name}.csv") for name, table in found.tables()]
    for path in {out / name for name in ANSWER_FILES} - set(written):
        path.unlink(missing_ok=True)
    return written


def write_fitted(fit: Fit, out: Path, level: float) -> Path:
    """Write a row for each cell."""
    with replacing(out / FITTED) as draft:
        curves = fits_of(fit)[0].curves
        labels = [*curves.subject.unique(), *curves.visit.unique(), *getattr(fit, "outcomes", ())]
        labels += getattr(fit, "classes", ())
        write_csv(draft, fitted_tables(fit, level), labels)
    return out / FITTED


def write_report(
    fit: Fit,
    report: Path,
    arguments: Namespace,
    console: Console,
    written: list[Path],
    **sections: Any,
) -> None:
    """Write the report, and say what was written."""
    console.step("Drawing the report")
    gmfpca.report(fit, report, figures=arguments.figures, **sections)
    if arguments.figures:
        from gmfpca.reporting.page import figures_folder

        written = [*written, figures_folder(report)]
    if written:
        names = dict.fromkeys(path.name for path in written)
        console.result(f"Wrote to {report.parent}: {', '.join(names)}")
    console.result(f"Open {report} in a browser.")


def conclude(
    fit: Fit,
    out: Path,
    arguments: Namespace,
    console: Console,
    written: list[Path],
    **sections: Any,
) -> None:
    """Show the summary and the answers, write the report and list the files."""
    quiet = map_fits(fit, lambda own: replace(own, warnings=()))  # they were shown as they arose
    console.result(f"{quiet.summary()}\n")
    if _has_answers(fit):
        written = written + write_answers(fit, Findings.usual(fit), out, console)
    write_report(fit, out / REPORT, arguments, console, written, **sections)
