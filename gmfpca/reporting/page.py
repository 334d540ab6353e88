"""The HTML report: one page that needs nothing beside it."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

from gmfpca import __version__
from gmfpca.errors import InputError
from gmfpca.fitting.bin_widths import BinWidths
from gmfpca.plot.choices import check_fit
from gmfpca.regression.cox.result import CoxResult
from gmfpca.regression.cox.score_result import CoxComparison
from gmfpca.reporting import sections as report_sections
from gmfpca.reporting.parts import drawing
from gmfpca.results.fit import Fit


@contextmanager
def _writing(path: Path) -> Iterator[Path]:
    """Yield a new file that replaces ``path`` once it is complete."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'report.html'}.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
        try:
            yield partial
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}); choose another place."
        ) from error


def _page(**content: Any) -> str:
    import jinja2

    source = resources.files("gmfpca.reporting").joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(source).render(version=__version__, **content)


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    cox: CoxResult | CoxComparison | None = None,
    bin_widths: BinWidths | None = None,
) -> Path:
    """Write a fit's figures, tables, settings and warnings as one self-contained HTML page.

    Parameters
    ----------
    fit : Fit
    path : str or path
        An existing file is replaced once the new page is complete; missing folders are made.
    cox : ScoreCox, FunctionalCox or CoxComparison, optional
        Adds the hazard ratios; ``score_cox(...).compare()`` adds the table of nested models too.
    bin_widths : BinWidths, optional
        From `compare_bin_widths`; adds its table and figure.

    Returns
    -------
    Path
        The file written.
    """
    check_fit(fit)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; give a name such as 'report.html'.")
    if not isinstance(cox, CoxResult | CoxComparison | None):
        raise InputError(
            f"cox is a {type(cox).__name__}; give the result of score_cox or functional_cox."
        )
    if not isinstance(bin_widths, BinWidths | None):
        raise InputError(
            f"bin_widths is a {type(bin_widths).__name__}; give the result of compare_bin_widths."
        )
    path = Path(path).expanduser()
    with _writing(path) as partial, drawing():
        page = _page(
            title=report_sections.title(fit),
            facts=report_sections.facts(fit),
            warnings=fit.warnings,
            sections=report_sections.sections(fit, cox, bin_widths),
        )
        partial.write_text(page, "utf-8", "xmlcharrefreplace")
    return path
