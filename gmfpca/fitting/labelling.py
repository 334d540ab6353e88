"""The way up: the solvers' arrays become a labelled `Fit`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from gmfpca.data.curves import Curves
from gmfpca.decomposition.multilevel import Basis
from gmfpca.errors import warn
from gmfpca.fitting.checks import with_checks
from gmfpca.fitting.local_fits import bin_notes, bin_table
from gmfpca.fitting.plan import Solution
from gmfpca.fitting.study import Study, missing_data_notes
from gmfpca.numerics.observations import Observations
from gmfpca.results.fit import Fit, Internals
from gmfpca.results.level import label_level
from gmfpca.results.uncertainty import score_sds
from gmfpca.scores.conclusion import Scores


def label(study: Study, solution: Solution) -> Fit:
    """Return the fit, with its model checks; its warnings are recorded but not yet raised."""
    curves, terms, family = study.curves, study.terms, study.plan.family
    design = study.plan.smoother.design
    bins = None
    if solution.local is not None and study.plan.bins is not None:
        bins = bin_table(solution.local, terms, curves.grid[study.plan.bins.centres])
    refined = solution.diagnostics.get("refinement", {}).get("rounds", 0) > 0
    notes = missing_data_notes(curves) + ([] if bins is None else bin_notes(bins, refined))
    support, scarcity = terms.support(solution.fixed_freedom, len(design))
    diagnostics = solution.diagnostics | support
    if survey := study.plan.survey:
        diagnostics["degrees_of_freedom"] = min(survey.freedom, terms.degrees_of_freedom)
        diagnostics["effective_subjects"] = study.data.groups.counts[0]
    if study.plan.calibrate:
        diagnostics["estimated_from"] = _estimated_from(study, len(solution.basis.subject))
    errors = solution.function_covariance
    if errors is not None:
        to_public = linalg.block_diag(terms.to_public, np.eye(len(solution.eigenvalues)))
        errors = to_public @ errors @ to_public.T
    fit = Fit(
        method="fit" if family.binned else "mfpca",
        family=family.name,
        curves=curves,
        levels={},
        dispersion=solution.dispersion if family.dispersion and family.has_log_link else None,
        cutpoints=solution.dispersion if family.has_classes else None,
        noise_variance=None if family.binned else solution.dispersion,
        inflation=solution.inflation,
        bins=bins,
        settings=study.settings,
        diagnostics=diagnostics,
        warnings=(*notes, *solution.notes, *scarcity),
        internals=Internals(
            design=terms.public,
            fixed_roots=terms.roots(solution.fixed_covariances, design),
            function_covariance=errors,
            formula_table=terms.table,
        ),
        **terms.label(solution.fixed, design, curves.grid),
    )
    scored = with_scores(fit, study.everyone, solution.basis, solution.eigenvalues, solution.scores)
    return with_checks(scored)


def _estimated_from(study: Study, n_top: int) -> dict[str, dict[str, float]]:
    """Count each level's units, and the estimated functions that can shift their scores."""
    groups, n_terms = study.data.groups, study.data.design.shape[1]
    n_subjects, n_curves = groups.counts
    return {
        "subject": {"units": n_subjects, "terms": len(groups) - study.terms.degrees_of_freedom},
        "visit": {"units": n_curves, "terms": n_terms + n_top},
    }


def with_scores(
    fit: Fit, data: Observations, basis: Basis, eigenvalues: np.ndarray, scores: Scores
) -> Fit:
    """Give a fit its levels, from rows that stand subject by subject.

    A fit that has levels keeps their names; otherwise repeated curves make a visit level.
    """
    curves, n_top = fit.curves, len(basis.subject)
    row = np.arange(len(curves)) if scores.covariance_row is None else scores.covariance_row
    first, second = np.triu_indices(len(eigenvalues))
    variances, sources = (
        scores.covariance[:, first == second][row],
        fit.diagnostics.get("estimated_from", {}),
    )
    codes, subjects = curves.subject.factorize()
    leading = data.groups.starts[:-1]
    top, bottom = slice(n_top), slice(n_top, None)
    levels = {
        "subject": label_level(
            basis.subject,
            curves.grid,
            subjects.rename("subject"),
            codes,
            scores.mean[leading, top],
            score_sds(variances[leading, top], eigenvalues[top], sources.get("subject")),
            eigenvalues[top],
        )
    }
    if "visit" in fit.levels if fit.levels else data.nested:
        levels["visit"] = label_level(
            basis.visit,
            curves.grid,
            curve_index(curves),
            np.arange(len(curves)),
            data.to_input_order(scores.mean[:, bottom]),
            data.to_input_order(
                score_sds(variances[:, bottom], eigenvalues[bottom], sources.get("visit"))
            ),
            eigenvalues[bottom],
        )
    internals = replace(
        fit.internals, score_covariance=scores.covariance, covariance_row=data.to_input_order(row)
    )
    return replace(fit, levels=levels, internals=internals)


def curve_index(curves: Curves) -> pd.MultiIndex:
    """Label each curve by its subject and visit."""
    codes, labels = zip(curves.subject.factorize(), curves.visit.factorize(), strict=True)
    return pd.MultiIndex(labels, codes, names=["subject", "visit"])


def announced(fit: Fit) -> Fit:
    """Raise a fit's warnings, and return it."""
    warn(*fit.warnings)
    return fit
