"""From the outcomes' fits to the samplers' target, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.errors import InputError
from gmfpca.fitting.labelling import with_scores
from gmfpca.fitting.study import check_is_fit, levels_for, model_of, observations_of, weights_of
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.solver import spans
from gmfpca.results.fit import Fit
from gmfpca.sampling.priors import as_prior
from gmfpca.sampling.shortcuts import with_informed_remainder
from gmfpca.sampling.target import Draws, Target
from gmfpca.scores.conclusion import Scores
from gmfpca.scores.model import GlobalModel
from gmfpca.spelling import option


def outcomes_of(fit: Any, action: str) -> dict[str, Fit]:
    """Return each outcome's fit."""
    check_is_fit(fit, action)
    return {"y": fit}


def subject_weights(fit: Fit) -> np.ndarray | None:
    """Return a survey's weights, scaled so that those above zero average one."""
    if not fit.settings.get("survey") or fit.diagnostics.get("predicted"):
        return None
    weights = weights_of(fit)[~fit.curves.subject.duplicated()]
    return weights / weights[weights > 0].mean()


def _observations(fit: Fit, grid_step: int) -> Observations:
    data, points = observations_of(fit), np.arange(0, len(fit.mean), grid_step)
    if len(points) < 2:
        raise InputError(
            f"{option('grid_step', grid_step)} leaves one of {len(fit.mean)} points; lower it."
        )
    if (weights := subject_weights(fit)) is not None:
        data = data.weighted(weights[fit.curves.subject.factorize()[0][data.rows]])
    return data.points(points) if grid_step > 1 else data


def target_of(fits: Mapping[str, Fit], prior: Any, grid_step: int) -> Target:
    """Return the posterior of the scores and eigenvalues that these fits share."""
    levels = next(iter(fits.values())).levels.values()
    counts = [len(level.eigenvalues) for level in levels]
    eigenvalues = np.concatenate([level.eigenvalues for level in levels])
    if not len(eigenvalues):
        raise InputError("The fit has no component, so there are no scores to sample.")
    data = tuple(_observations(fit, grid_step) for fit in fits.values())
    models = list(map(model_of, fits.values(), data))
    outcomes, loadings = tuple(own.outcomes[0] for own in models), []
    for level in range(len(counts)):
        joined = np.concatenate([own.by_term(level) for own in models], axis=2)
        loadings.append(joined.reshape(len(joined), joined.shape[1] * joined.shape[2]))
    model = GlobalModel(outcomes, np.hstack([own.fixed for own in models]), tuple(loadings))
    # Gaussian curves have units of their own; the link scale has none.
    unitless = len(outcomes) > 1 or outcomes[0].family.binned
    prior = as_prior(prior, 1.0 if unitless else float(eigenvalues.sum() + outcomes[0].dispersion))
    splines = tuple(own.smoother.design[::grid_step] for own in outcomes)
    target = Target(data, model, splines, counts, eigenvalues, prior)
    return with_informed_remainder(replace(target, model=target.model_at(1 / eigenvalues)))


def with_draws(fit: Fit, target: Target, draws: Draws, idata: Any, record: dict[str, Any]) -> Fit:
    """Return a fit with the posterior's means and SDs in its levels."""
    means, outdated = draws.eigenvalues.mean(axis=(0, 1)), fit.diagnostics.get("sampler", {})
    levels = {
        name: replace(level, eigenvalues=level.eigenvalues * 0 + means[own])
        for (name, level), own in zip(fit.levels.items(), spans(target.counts), strict=True)
    }
    kept = (text for text in fit.warnings if text not in outdated.get("warnings", []))
    result = replace(
        fit,
        levels=levels,
        idata=idata,
        diagnostics={**fit.diagnostics, "sampler": record},
        warnings=(*kept, *record["warnings"]),
    )
    scores = Scores(draws.mean, draws.covariance)
    return with_scores(result, levels_for(fit, fit.curves), target.data[0], scores)
