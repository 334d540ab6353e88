"""The last pass of step 4: the scores' posteriors, and the errors of what they share."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gmfpca.inference.bands import floored_freedom
from gmfpca.inference.sandwich import sandwich
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.scores import fixed_effects
from gmfpca.scores.approximate import Estimate
from gmfpca.scores.functions import function_errors, slopes_of
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import Evaluated, Posterior, settle
from gmfpca.scores.problem import Problem

UNSETTLED_SCORES = "The scores of {} subjects did not converge; check their curves."


class Scores(NamedTuple):
    """The scores' posterior given the functions, a row a curve, subject by subject."""

    mean: np.ndarray
    covariance: np.ndarray  # upper triangles
    unsettled: int = 0  # subjects whose posterior had not converged
    covariance_row: np.ndarray | None = None  # each curve's, where curves share covariances


class Conclusion(NamedTuple):
    """The scores, and the errors of the functions."""

    scores: Scores
    # The fixed effects' model-based and sandwich covariances. Both count the penalty as a prior,
    # so that bands allow for the bias of smoothing. A survey has its design's sandwich alone.
    fixed_covariances: list[np.ndarray]
    fixed_freedom: np.ndarray  # of the contrasts, for the larger of the two
    function_covariance: np.ndarray | None  # see `function_errors`; of a calibrated fit


def _scores(now: Evaluated, unsettled: int) -> Scores:
    real = np.float32 if now.model.family.binned else float
    return Scores(now.posterior.mean, now.covariance.astype(real, order="C"), unsettled)


def _block_scores(block: Observations, model: GlobalModel) -> Scores:
    return _scores(*settle(block, None, model))


def _final_pass(
    block: Observations, state: Posterior, model: GlobalModel, calibrate: bool
) -> tuple[Scores, tuple, tuple]:
    (now, unsettled), design = settle(block, state, model), block.design
    sums = (
        fixed_effects.information(now, design),
        slopes_of(now, design, observed=True) if calibrate else None,
    )
    return _scores(now, unsettled), sums, (now.posterior.site, now.residuals)


def _run(block: Observations, state: tuple, model: GlobalModel, task: Callable[..., Any]) -> Any:
    return task(fixed_effects.equations(block, state[0], state[1], model))


def _joined(parts: list[Scores]) -> Scores:
    mean, covariance, unsettled, _ = zip(*parts, strict=True)
    return Scores(np.vstack(mean), np.vstack(covariance), sum(unsettled))


def solve_scores(blocks: list[Any], model: GlobalModel, workers: Workers) -> Scores:
    """Return the scores' posterior under a model that stays fixed."""
    return _joined(list(workers.map(_block_scores, blocks, model, label="Scores")))


def conclude(
    problem: Problem, result: Estimate, contrasts: np.ndarray, survey: SampleDesign | None = None
) -> Conclusion:
    """Settle the scores under the estimated model, and measure that model's errors."""
    parts, states = list[Scores](), list[tuple]()

    def sums() -> Iterator[tuple]:
        for scores, part, state in problem.workers.map(
            _final_pass, problem.blocks, result.model, problem.calibrate, states=result.states
        ):
            parts.append(scores)
            states.append(state)
            yield part

    information, slopes = add_up(sums())
    penalty = result.last_step.penalty
    covariance = np.linalg.inv(information + penalty)
    found = sandwich(
        lambda task: problem.workers.map(_run, problem.blocks, result.model, task, states=states),
        covariance,
        contrasts,
        survey,
    )
    robust = found.covariance + covariance @ penalty @ covariance
    pointwise, added = function_errors(problem, result.model, slopes) if slopes else (None, 0.0)
    of_mean = np.arange(len(covariance)) < result.model.banded.size
    added = added + result.level_variance * np.outer(of_mean, of_mean)
    if pointwise is not None:
        pointwise[:, 0, 0] += result.level_variance
    if survey is not None:
        return Conclusion(_joined(parts), [robust + added], found.freedom, pointwise)
    variances = (np.sum(contrasts @ own * contrasts, axis=(1, 2)) for own in (covariance, robust))
    return Conclusion(
        _joined(parts),
        [covariance + added, robust + added],
        np.minimum(floored_freedom(found.freedom, *variances), problem.n_subjects - 1),
        pointwise,
    )
