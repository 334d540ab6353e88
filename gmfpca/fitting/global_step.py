"""Step 4 as the other steps see it: from each outcome's start to its solution."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from gmfpca.fitting.notes import RAN_AWAY, model_notes
from gmfpca.fitting.specification import LevelEstimate, Solution, Specification, Start
from gmfpca.numerics.workers import Workers
from gmfpca.scores.conclusion import conclude
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.rounds import MOST_ROUNDS
from gmfpca.scores.step import Estimate, fit_global_model

_LEAST_START = 1e-3  # of an eigenvalue, since one that starts at zero stays there


def first_model(starts: Sequence[Start], held: bool = False) -> GlobalModel:
    """Put the outcomes side by side, each with components of its own."""
    loadings = []
    for k, terms in enumerate(starts[0].data.levels.terms):
        parts = []
        for start in starts:
            level = LevelEstimate.of(start.kept[k])
            least = 0 if held else _LEAST_START
            level = level._replace(eigenvalues=np.maximum(level.eigenvalues, least))
            parts.append(np.split(level.loadings(start.outcome.smoother), terms.shape[1], axis=1))
        loadings.append(np.hstack([linalg.block_diag(*own) for own in zip(*parts, strict=True)]))
    outcomes = tuple(own.outcome for own in starts)
    return GlobalModel(outcomes, np.hstack([own.fixed for own in starts]), tuple(loadings))


def fit_scores(
    starts: Sequence[Start],
    specifications: Sequence[Specification],
    workers: Workers,
    hold_variances: bool = False,
) -> list[Solution]:
    """Fit the global model of one or more outcomes, whose shared options are the first one's."""
    shared, data = specifications[0], tuple(own.data for own in starts)
    first, counts = first_model(starts, hold_variances), None
    if shared.refine:
        rules = zip(starts[0].kept, shared.selection.open_levels, strict=False)
        counts = [None if is_open else len(own) for own, is_open in rules]
    run = partial(fit_global_model, data, first, shared.smoothing_group)
    options, notes = (shared.calibrate, workers, hold_variances), []
    if (estimate := run(counts, *options)).rounds.has_run_away:
        estimate, notes = run(None, *options), [RAN_AWAY]
    contrasts = [own.contrasts for own in specifications]
    scores, errors = conclude(estimate, data[0], contrasts, shared.survey, workers)
    model, rounds = estimate.model, estimate.rounds
    converged = rounds.converged and not scores.unsettled
    diagnostics: dict[str, dict] = {
        "global_model": {"rounds": rounds.count, "converged": converged}
    }
    if estimate.losses:
        reason = (
            "it converged" if rounds.converged else f"it reached the limit of {MOST_ROUNDS} rounds"
        )
        record = {"rounds": rounds.count, "tried": rounds.count, "reason": reason}
        diagnostics["refinement"] = record | dict(
            zip(("loss_before", "loss_after"), estimate.losses, strict=True)
        )
    return [
        Solution(
            fixed=model.fixed[:, model.splines[k]],
            levels=[_level(estimate, k, level, start, shared) for level in range(len(start.kept))],
            dispersion=model.outcomes[k].dispersion,
            inflation=model.outcomes[k].inflation,
            scores=scores,
            errors=errors[k],
            local=start.local,
            converged=converged,
            diagnostics=diagnostics,
            notes=start.notes + notes + model_notes(estimate, k, shared, converged),
        )
        for k, start in enumerate(starts)
    ]


def _level(
    estimate: Estimate, k: int, level: int, start: Start, specification: Specification
) -> LevelEstimate:
    """Return an outcome's part of a level, on its grid."""
    model, count, smoother = estimate.model, estimate.counts[level], start.outcome.smoother
    root = model.by_term(level)[:, :, model.splines[k]] @ smoother.design.T
    weights, variances = np.tile(smoother.weights, root.shape[1]), model.variances(level)
    root = root.reshape(len(root), len(weights))
    functions = root[:count] / np.sqrt(variances[:count])[:, None]
    initial = start.every[level].along(functions, weights)
    retained = initial.retained
    if specification.refine and specification.calibrate:
        held = root**2 @ weights
        retained = float(held[:count].sum() / held.sum()) if held.any() else 1.0
    norms = functions**2 @ weights if len(model.outcomes) > 1 else None
    values = variances[:count], initial.eigenvalues, retained
    return LevelEstimate(functions, *values, root[count:], norms)


def in_users_unit(found: Solution, start: Start, shares_scores: bool = False) -> Solution:
    """Undo the unit in which the values were read.

    Gaussian scores take it on, unless the outcome ``shares_scores``: then its loadings do.
    """
    unit, fixed = start.data.unit, found.fixed.copy()
    if start.outcome.family.binned:  # on a log link it moves the mean and the inflation alone
        fixed[0] += np.log(unit)
        local = found.local and found.local.rescaled(unit)
        return replace(found, fixed=fixed, inflation=found.inflation * unit, local=local)
    fixed *= unit
    fixed[0] += start.data.centre
    of_scores, scores, errors = 1.0 if shares_scores else unit, found.scores, found.errors
    levels = [
        own._replace(
            functions=own.functions * (unit / of_scores),
            eigenvalues=own.eigenvalues * of_scores**2,
            initial_eigenvalues=own.initial_eigenvalues * of_scores**2,
            remainder=own.remainder * unit,
            norms=None if own.norms is None else own.norms * unit**2,
        )
        for own in found.levels
    ]
    pointwise = errors.function_covariance
    return replace(
        found,
        fixed=fixed,
        levels=levels,
        dispersion=found.dispersion * unit**2,
        scores=scores._replace(
            mean=scores.mean * of_scores, covariance=scores.covariance * of_scores**2
        ),
        errors=errors._replace(
            fixed_covariances=[own * unit**2 for own in errors.fixed_covariances],
            function_covariance=None if pointwise is None else pointwise * unit**2,
        ),
    )
