"""Scores of new subjects under a fit's functions."""

from dataclasses import replace
from typing import Any

from gmfpca.data.curves import Curves
from gmfpca.data.own_times import on_grid_of
from gmfpca.data.preparation import observed_points
from gmfpca.data.requirements import check_classes, check_is_curves
from gmfpca.families import get_family
from gmfpca.fitting.checks import with_checks
from gmfpca.fitting.fixed_terms import design_for
from gmfpca.fitting.labelling import announced, with_scores
from gmfpca.fitting.study import basis_of, check_is_fit, missing_data_notes, model_of, observations
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit
from gmfpca.scores.conclusion import UNSETTLED_SCORES, solve_scores


def _nonwear_notes(known: Curves, given: Curves) -> list[str]:
    """Point out the one step of preparation whose absence no other check would show."""
    masked = any(step.name == "mask_nonwear" for step in known.steps)
    if not masked or any(step.name.startswith("mask") for step in given.steps):
        return []
    if observed_points(given.values).min() < len(given.grid):
        return []
    return ["The fit's curves had their non-wear masked, and these have no missing cell; mask it."]


def predict(
    fit: Fit,
    curves: Curves,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Fit:
    """Score new subjects, holding a fit's mean, effects, eigenfunctions and eigenvalues fixed.

    Parameters
    ----------
    fit : Fit
        From `fit`, `mfpca`, `sample` or `load`.
    curves : Curves
        On the fit's grid, with NaN for what was not seen, such as the rest of a day, or with
        their own times. Every subject counts as new, whatever its label; one is enough.
    n_jobs, progress, client
        As in `fit`.

    Returns
    -------
    Fit
        Of the new curves: `Fit.fitted` and `Fit.intervals` cover their unseen parts too.
    """
    check_is_fit(fit, "predict")
    check_is_curves(curves)
    curves = on_grid_of(fit.curves, curves)
    design = design_for(fit, curves)
    data = observations(curves, get_family(fit.family), design)
    if fit.cutpoints is not None:
        check_classes(curves, len(fit.cutpoints) + 1, fit.curves.classes)
    model = model_of(fit, data)
    with Workers(n_jobs, client, progress) as workers:
        scores = solve_scores(data.blocks(), model, workers)
    notes = missing_data_notes(curves) + _nonwear_notes(fit.curves, curves)
    if scores.unsettled:
        notes.append(UNSETTLED_SCORES.format(scores.unsettled))
    diagnostics = {name: value for name, value in fit.diagnostics.items() if name != "sampler"}
    diagnostics["predicted"] = True
    result = replace(
        fit,
        curves=curves,
        idata=None,
        diagnostics=diagnostics,
        warnings=tuple(notes),
        internals=replace(fit.internals, design=design),
    )
    return announced(with_checks(with_scores(result, data, basis_of(fit), model.variances, scores)))
