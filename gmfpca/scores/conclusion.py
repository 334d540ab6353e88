"""The last pass of step 4: the scores' posteriors, and the errors of what they share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmfpca.inference.bands import floored_freedom
from gmfpca.inference.sandwich import sandwich
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.scores import fixed_effects
from gmfpca.scores.function_errors import function_errors, leading, slopes_of
from gmfpca.scores.model import Block, GlobalModel
from gmfpca.scores.moments import Residuals
from gmfpca.scores.posterior import transposed
from gmfpca.scores.sites import FINE, Sites, SiteSolver, Solved
from gmfpca.scores.step import Estimate

UNSETTLED_SCORES = "The scores of {} subjects did not converge; check their curves."
_LARGEST_CLUSTER = 0.25  # of the curves, for a sandwich in a crossed design


class Scores(NamedTuple):
    """The posterior of the scores on the eigenfunctions, a row a curve, cluster by cluster."""

    mean: np.ndarray
    covariance: np.ndarray  # upper triangles
    unsettled: int = 0  # clusters whose posterior had not converged
    covariance_row: np.ndarray | None = None  # each curve's, where curves share covariances


class Errors(NamedTuple):
    """Those of one outcome's functions."""

    # The fixed effects' model-based and sandwich covariances. Both count the penalty as a prior,
    # so that bands allow for the bias of smoothing. A survey has its design's sandwich alone.
    fixed_covariances: list[np.ndarray]
    fixed_freedom: np.ndarray  # of the contrasts, for the larger of the two
    # Points x functions x functions, of a calibrated fit: the fixed effects, and then for each
    # level and term the `leading` eigenfunctions.
    function_covariance: np.ndarray | None = None
    leading: Sequence[int] = ()


class Contrasts(NamedTuple):
    """The functions of the fixed effects that get bands."""

    weights: np.ndarray  # functions x places x coefficients
    # Where the model alone gives their errors: their degrees of freedom, and for each term the
    # factor by which maximum likelihood understates its variance.
    freedom: np.ndarray
    growth: np.ndarray


def _scores(solved: Solved, variances: list[np.ndarray], unsettled: int) -> Scores:
    model, counts = solved.posterior.model, list(map(len, variances))
    roots, sds = solved.posterior.score_roots(counts), np.sqrt(np.concatenate(variances))
    first, second = np.triu_indices(len(sds))
    real = np.float32 if model.outcomes[0].family.binned else np.float64
    covariance = np.empty((len(roots), len(first)), real)
    for rows in row_slices(len(roots), len(sds) ** 2):
        own = roots[rows] * sds[:, None]
        covariance[rows] = (own @ transposed(own))[:, first, second]
    return Scores(solved.by_curve(counts) * sds, covariance, unsettled)


def _block_scores(block: Block, model: GlobalModel, variances: list[np.ndarray]) -> Scores:
    solver = SiteSolver(block, model)
    return _scores(solver.settle(FINE), variances, solver.unsettled)


def _joined(parts: list[Scores]) -> Scores:
    mean, covariance, unsettled, _ = zip(*parts, strict=True)
    return Scores(np.vstack(mean), np.vstack(covariance), sum(unsettled))


def solve_scores(
    blocks: list[Any], model: GlobalModel, variances: list[np.ndarray], workers: Workers
) -> Scores:
    """Return the posterior of each level's leading scores, which have those ``variances``."""
    return _joined(list(workers.map(_block_scores, blocks, model, variances, label="Scores")))


def _final_pass(
    block: Block, sites: Sites, model: GlobalModel, counts: list[int], calibrate: bool
) -> tuple[Scores, tuple, tuple]:
    solver, data = SiteSolver(block, model, sites), block[0]
    solved = solver.settle(FINE)
    residuals = Residuals(solved, data.groups.row_weights)
    sums = (
        fixed_effects.information(solved.posterior, data),
        slopes_of(residuals, data, leading(model, counts)) if calibrate else None,
    )
    variances = [model.variances(k)[:count] for k, count in enumerate(counts)]
    return _scores(solved, variances, solver.unsettled), sums, (solver.sites.band, solved.residuals)


def _run(block: Block, state: tuple, model: GlobalModel, task: Callable[..., Any]) -> Any:
    return task(fixed_effects.equations(block[0], state[0], state[1], model))


def has_independent_clusters(data: Observations) -> bool:
    """Tell whether the clusters can show the error of an estimate; crossed levels leave none."""
    return data.levels.is_nested or data.groups.sizes.max() < _LARGEST_CLUSTER * len(data)


def conclude(
    estimate: Estimate,
    data: Observations,
    contrasts: list[Contrasts],
    survey: SampleDesign | None,
    workers: Workers,
) -> tuple[Scores, list[Errors]]:
    """Settle the scores under the estimated model, and measure each outcome's errors."""
    model, rounds, parts, states = estimate.model, estimate.rounds, list[Scores](), list[tuple]()
    shared = model, estimate.counts, rounds.fixed_effects.calibrate

    def sums() -> Iterator[tuple]:
        for scores, part, state in workers.map(
            _final_pass, estimate.blocks, *shared, states=rounds.sites
        ):
            parts.append(scores)
            states.append(state)
            yield part

    def over(task: Callable[..., Any]) -> Iterator[Any]:
        return workers.map(_run, estimate.blocks, model, task, states=states)

    (information, slopes), penalty, errors = add_up(sums()), rounds.step.penalty, []
    inverse = np.linalg.inv(information + penalty)
    for k, (outcome, splines) in enumerate(zip(model.outcomes, model.splines, strict=True)):
        own = np.arange(model.fixed.size).reshape(model.fixed.shape)[:, splines].ravel()
        (weights, freedom, growth), by_model = contrasts[k], inverse[np.ix_(own, own)]
        scale = np.repeat(np.sqrt(growth), outcome.banded.size)
        covariances = [by_model * np.outer(scale, scale)]
        freedom = freedom[:, None] * np.ones(weights.shape[:2])
        if has_independent_clusters(data):
            found = sandwich(over, inverse, weights @ np.eye(len(inverse))[own], survey)
            robust = (found.covariance + inverse @ penalty @ inverse)[np.ix_(own, own)]
            covariances, freedom = [robust] if survey else [by_model, robust], found.freedom
            if survey is None:
                spreads = (np.sum(weights @ c * weights, axis=(1, 2)) for c in covariances)
                freedom = np.minimum(floored_freedom(freedom, *spreads), len(data.groups) - 1)
        pointwise, added, counts = None, np.zeros(by_model.shape), leading(model, estimate.counts)
        if slopes:
            group = rounds.fixed_effects.smoothing_group
            pointwise, added = function_errors(model, k, slopes, counts, group)
        if estimator := outcome.family.dispersion:  # its error is the mean's at every point alike
            of_mean = np.arange(len(own)) < outcome.banded.size
            variance = estimator.level_variance(rounds.sums.dispersions[k])
            added = added + variance * np.outer(of_mean, of_mean)
            if pointwise is not None:
                pointwise[:, 0, 0] += variance
        errors.append(Errors([each + added for each in covariances], freedom, pointwise, counts))
    return _joined(parts), errors
