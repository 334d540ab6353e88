"""From the outcomes' fits to the samplers' target, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.errors import InputError
from gmfpca.fitting.outcomes import block_and_model, with_posterior
from gmfpca.fitting.study import check_is_fit, observations_of, weights_of
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.solver import spans
from gmfpca.results.fit import Fit
from gmfpca.results.joint import AnyFit, JointFit, check_is_whole, fits_of, map_fits
from gmfpca.sampling.priors import as_prior
from gmfpca.sampling.shortcuts import with_informed_remainder
from gmfpca.sampling.target import Draws, Target
from gmfpca.scores.conclusion import Scores
from gmfpca.spelling import option


def outcomes_of(fit: Any, action: str) -> dict[str, Fit]:
    """Return each outcome's fit."""
    if isinstance(fit, JointFit):
        return dict(fit.outcomes)
    check_is_fit(fit, action)
    check_is_whole(fit, action)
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


def target_of(fit: Fit | JointFit, prior: Any, grid_step: int) -> Target:
    """Return the posterior of the scores and eigenvalues of a fit."""
    levels = fits_of(fit)[0].levels.values()
    counts = [len(level.eigenvalues) for level in levels]
    eigenvalues = np.concatenate([level.eigenvalues for level in levels])
    if not len(eigenvalues):
        raise InputError("The fit has no component, so there are no scores to sample.")
    data, model = block_and_model(fit, tuple(_observations(own, grid_step) for own in fits_of(fit)))
    outcomes = model.outcomes
    # Gaussian curves have units of their own; the link scale and shared scores have none.
    unitless = len(outcomes) > 1 or outcomes[0].family.binned
    prior = as_prior(prior, 1.0 if unitless else float(eigenvalues.sum() + outcomes[0].dispersion))
    splines = tuple(own.smoother.design[::grid_step] for own in outcomes)
    target = Target(data, model, splines, counts, eigenvalues, prior)
    return with_informed_remainder(replace(target, model=target.model_at(1 / eigenvalues)))


def with_draws(
    fit: AnyFit, target: Target, draws: Draws, idata: Any, record: dict[str, Any]
) -> AnyFit:
    """Return a fit with the posterior's means and SDs in its levels."""

    def recorded(own: Fit) -> Fit:
        outdated = own.diagnostics.get("sampler", {}).get("warnings", [])
        warnings = (*(text for text in own.warnings if text not in outdated), *record["warnings"])
        diagnostics = {**own.diagnostics, "sampler": record}
        return replace(own, idata=idata, diagnostics=diagnostics, warnings=warnings)

    means, scores = draws.eigenvalues.mean(axis=(0, 1)), Scores(draws.mean, draws.covariance)
    eigenvalues = [means[own] for own in spans(target.counts)]
    return with_posterior(map_fits(fit, recorded), target.data[0], scores, eigenvalues)
