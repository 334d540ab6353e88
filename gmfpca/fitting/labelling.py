"""The way up: the solvers' arrays become a labelled `Fit`."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from gmfpca.data.curves import Curves
from gmfpca.data.levels import LevelTerms
from gmfpca.errors import warn
from gmfpca.fitting.checks import with_checks
from gmfpca.fitting.local_fits import bin_notes, bin_table
from gmfpca.fitting.specification import LevelEstimate, Solution
from gmfpca.fitting.study import CheckedStudy, missing_data_notes
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.solver import spans
from gmfpca.numerics.triangles import triangle_places
from gmfpca.results.fit import Fit, Internals
from gmfpca.results.joint import AnyFit
from gmfpca.results.level import Level, label_functions, label_scores
from gmfpca.results.uncertainty import score_sds
from gmfpca.scores.conclusion import Scores


def label(study: CheckedStudy, solution: Solution, *others: Curves) -> Fit:
    """Return the fit, with its model checks; its warnings are recorded but not yet raised.

    ``others`` are the curves of the outcomes with which it shares its scores.
    """
    curves, terms, specification = study.curves, study.terms, study.specification
    family, design, errors = specification.family, specification.smoother.design, solution.errors
    bins = None
    if solution.local is not None and specification.bins is not None:
        bins = bin_table(
            solution.local, terms, study.levels, curves.grid[specification.bins.centres]
        )
    notes = missing_data_notes(curves, *others)
    notes += [] if bins is None else bin_notes(bins, specification.refine)
    support, scarcity = terms.support(errors.fixed_freedom, len(design))
    diagnostics = solution.diagnostics | support
    if survey := specification.survey:
        diagnostics["degrees_of_freedom"] = min(survey.freedom, terms.degrees_of_freedom)
        diagnostics["effective_subjects"] = study.effective_subjects
    if specification.calibrate:
        diagnostics["estimated_from"] = _estimated_from(study, solution)
    pairs = list(zip(study.levels, solution.levels, strict=True))
    fit = Fit(
        method="fit" if family.binned else "mfpca",
        family=family.name,
        curves=curves,
        levels={own.name: _level(own, found, curves.grid) for own, found in pairs},
        dispersion=solution.dispersion if family.dispersion and family.has_log_link else None,
        cutpoints=solution.dispersion if family.has_classes else None,
        noise_variance=None if family.binned else solution.dispersion,
        inflation=solution.inflation,
        offset=study.offset,
        bins=bins,
        settings=study.settings,
        diagnostics=diagnostics,
        warnings=(*notes, *solution.notes, *scarcity),
        internals=Internals(
            design=terms.public,
            fixed_roots=terms.roots(errors.fixed_covariances, design),
            function_covariance=errors.function_covariance,
            function_weights=_function_weights(study, solution),
            formula_table=terms.table,
        ),
        **terms.label(solution.fixed, design, curves.grid),
    )
    return with_checks(with_scores(fit, study.levels, study.everyone, solution.scores))


def _level(terms: LevelTerms, found: LevelEstimate, grid: np.ndarray) -> Level:
    """Label a level's functions, for the user's terms; it has no scores yet."""

    def public(rows: np.ndarray) -> np.ndarray:
        by_term = rows.reshape(len(rows), terms.to_public.shape[1], len(grid))
        return np.einsum("pt,ktg->pgk", terms.to_public, by_term, order="C")

    values = found.eigenvalues, found.initial_eigenvalues, found.retained
    level = label_functions(public(found.functions), *values, grid, terms.slopes)
    remainder = public(found.remainder) if len(found.remainder) else None
    return replace(level, remainder=remainder, norms=found.norms)


def _function_weights(study: CheckedStudy, solution: Solution) -> np.ndarray | None:
    """Return what takes a curve's weights on the user's functions to those that have an error."""
    if solution.errors.function_covariance is None:
        return None
    parts = zip(study.levels, solution.levels, solution.errors.leading, strict=True)
    blocks = [
        np.kron(terms.to_public, np.diag(found.eigenvalues**-0.5)[:, :count])
        for terms, found, count in parts
    ]
    return linalg.block_diag(study.terms.to_public, *blocks)


def _variances(scores: Scores) -> np.ndarray:
    diagonal = np.equal(*np.triu_indices(scores.mean.shape[1]))
    variances = scores.covariance[:, diagonal]
    return variances if scores.covariance_row is None else variances[scores.covariance_row]


def _estimated_from(study: CheckedStudy, solution: Solution) -> dict[str, dict[str, Any]]:
    """Describe each level's sample, as `score_sds` takes it."""
    design, sizes = study.data.levels, [len(own.eigenvalues) for own in solution.levels]
    counts, weights = (
        design.counts(study.data.groups.row_weights),
        study.everyone.groups.row_weights,
    )
    around = sizes @ (design.contains & ~design.contains.T)
    covariance, row = solution.scores.covariance, solution.scores.covariance_row
    weights = weights if row is None else np.bincount(row, weights, len(covariance))
    left, found = (weights @ covariance / weights.sum())[triangle_places(sum(sizes))], {}
    for k, (level, own) in enumerate(zip(study.levels, spans(sizes), strict=True)):
        found[level.name] = {
            "units": float(counts[k]),
            "terms": int(study.terms.constant[k].sum() + around[k]),
            "learnt": (np.diag(solution.levels[k].eigenvalues) - left[own, own]).tolist(),
        }
    return found


def with_scores(fit: Fit, terms: list[LevelTerms], data: Observations, scores: Scores) -> Fit:
    """Give a fit's levels their groups and scores, from rows that stand as ``data``'s do."""
    place, variances, levels = np.argsort(data.rows), _variances(scores), {}
    columns = spans([len(level.eigenvalues) for level in fit.levels.values()])
    for own, at in zip(terms, columns, strict=True):
        level, rows = fit.levels[own.name], place[np.unique(own.codes, return_index=True)[1]]
        sample = fit.diagnostics.get("estimated_from", {}).get(own.name)
        sds = score_sds(variances[rows, at], level.eigenvalues.to_numpy(), sample)
        level = label_scores(level, own.labels, own.codes, scores.mean[rows, at], sds)
        levels[own.name] = replace(level, slope_values=own.values[:, 1:] if own.slopes else None)
    row = place if scores.covariance_row is None else scores.covariance_row[place]
    internals = replace(fit.internals, score_covariance=scores.covariance, covariance_row=row)
    return replace(fit, levels=levels, internals=internals)


def with_warnings_raised(fit: AnyFit) -> AnyFit:
    """Raise a fit's warnings, and return it."""
    warn(*fit.warnings)
    return fit
