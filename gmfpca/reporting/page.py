"""The HTML report: one page that needs nothing beside it."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd

from gmfpca import __version__
from gmfpca.arguments import check_type, one_of
from gmfpca.errors import InputError
from gmfpca.files import as_path, replacing, replacing_all
from gmfpca.fitting.bin_widths import BinWidths
from gmfpca.forks import together
from gmfpca.plot.choices import check_fit
from gmfpca.regression.cox.comparison import CoxComparison
from gmfpca.regression.cox.result import CoxResult
from gmfpca.regression.glm.result import ScoreGlm
from gmfpca.reporting import joint
from gmfpca.reporting import sections as report_sections
from gmfpca.reporting.parts import Part, Picture, drawing
from gmfpca.results.fit import Fit
from gmfpca.results.joint import JointFit, check_is_whole, fits_of

_PRINT_DOTS, _LONGEST_NAME = 300, 60


def _page(**content: Any) -> str:
    import jinja2

    source = resources.files("gmfpca.reporting").joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(source).render(version=__version__, **content)


def _made(sections: dict[str, Iterable[Part]], keep_figures: bool) -> dict[str, list[Part]]:
    """Make every section's parts, and leave out those with nothing to say."""

    def made(headings: list[str]) -> dict[str, list[Part]]:
        return {heading: list(map(kept, sections[heading])) for heading in headings}

    def kept(part: Part) -> Part:
        if isinstance(part, Picture) and not keep_figures:
            return replace(part, figure=None)
        return part

    apart = [] if keep_figures else list(sections)[1::2]  # figures stay in their process
    first, second = together(
        lambda: made([own for own in sections if own not in apart]), lambda: made(apart)
    )
    return {heading: parts for heading in sections if (parts := (first | second)[heading])}


def figures_folder(page: Path) -> Path:
    """Return where a report's figures go."""
    return page.with_name(f"{page.stem}_figures")


def _write_figures(sections: dict[str, list[Part]], folder: Path, suffix: str) -> None:
    """Write the figures, numbered as they stand in the page."""
    pictures = [part for parts in sections.values() for part in parts if isinstance(part, Picture)]
    words = (re.sub(r"\W+", "_", picture.name.lower())[:_LONGEST_NAME] for picture in pictures)
    paths = [folder / f"{k:02}_{name}.{suffix}" for k, name in enumerate(words, 1)]
    with replacing_all(paths) as drafts:
        for picture, draft in zip(pictures, drafts, strict=True):
            picture.figure.savefig(draft, format=suffix, dpi=_PRINT_DOTS)


def report(
    fit: Fit | JointFit,
    path: str | os.PathLike[str],
    *,
    cox: CoxResult | CoxComparison | None = None,
    glm: ScoreGlm | None = None,
    models: pd.DataFrame | None = None,
    bin_widths: BinWidths | None = None,
    figures: str | None = None,
) -> Path:
    """Write a fit's answers, warnings, figures, tables and methods as one HTML page.

    Parameters
    ----------
    fit : Fit or JointFit
    path : str or path
        An existing file is replaced once the new page is complete; missing folders are made.
    cox : ScoreCox, FunctionalCox or CoxComparison, optional
        Adds the hazard ratios; ``score_cox(...).compare()`` adds the table of nested models too.
    glm : ScoreGlm, optional
        Adds its effects.
    models : DataFrame, optional
        From `cross_validate`; adds its table.
    bin_widths : BinWidths, optional
        From `compare_bin_widths`; adds its table and figure.
    figures : {"pdf", "svg", "png"}, optional
        Also write each figure in this format, in a folder named like ``report_figures``.

    Returns
    -------
    Path
        The file written.
    """
    check_fit(fits_of(fit)[0])
    check_is_whole(fit, "report")
    check_type(cox, "cox", CoxResult | CoxComparison | None, "that of score_cox or functional_cox")
    check_type(glm, "glm", ScoreGlm | None, "the result of score_glm")
    check_type(models, "models", pd.DataFrame | None, "the result of cross_validate")
    if models is not None and not {"loss", "difference", "difference_se"} <= set(models):
        raise InputError("models lacks the columns of cross_validate's result; give that.")
    check_type(bin_widths, "bin_widths", BinWidths | None, "the result of compare_bin_widths")
    one_of(figures, "figures", (None, "pdf", "svg", "png"))
    path = as_path(path)
    with replacing(path, parents=True) as partial, drawing():
        if isinstance(fit, JointFit):
            every = joint.sections(fit, cox, glm, models)
            title, facts = joint.TITLE, joint.facts(fit)
        else:
            every = report_sections.sections(fit, cox, bin_widths, glm, models)
            title, facts = report_sections.title(fit), report_sections.facts(fit)
        sections = _made(every, bool(figures))
        page = _page(title=title, facts=facts, sections=sections)
        partial.write_text(page, "utf-8", "xmlcharrefreplace")
        if figures:
            _write_figures(sections, figures_folder(path), figures)
    return path
