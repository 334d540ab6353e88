"""Step 4 from start to finish: on a sample, on all curves, and last on their single cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfpca.numerics.components import signs
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.coarse import coarsened, growing_samples, sample_of
from gmfpca.scores.eigenvalues import Eigenvalues
from gmfpca.scores.fixed_effects import FixedEffects
from gmfpca.scores.holdout import cluster_losses
from gmfpca.scores.independence import ShortRange, short_range_inflation
from gmfpca.scores.inflation import MOST_OWN_SHARE, revealed_inflation, window_inflation
from gmfpca.scores.model import LEAST_EIGENVALUE, Block, GlobalModel, blocks_of
from gmfpca.scores.refinement import Refinement
from gmfpca.scores.rounds import SETTLED_GAIN, Rounds
from gmfpca.scores.skew import skew_correction

_SAMPLE_CURVES = 2000  # enough to find the components and the inflation
_MANY_GROUPS = 100
_LOSS_CURVES = 300  # enough to show what refinement gained
# The sample gives only a start. And the cells agree with their sums if they ask for a step of under
# 0.15 standard errors.
_START_GAIN, _AGREEING_GAIN = 0.05, 0.01
_LEAST_IN_BOUTS = 1.5  # of the first inflation, so that no remainder takes them up before it does
_LEARNT_SHARE = 0.15  # of its variance: a component of which groups reveal less is not reported


@dataclass(frozen=True)
class Estimate:
    """Where step 4 ended. A level's loadings are its eigenfunctions times their scores' SDs."""

    model: GlobalModel
    counts: list[int]  # each level's components; its other loadings are its remainder
    rounds: Rounds
    blocks: list[Any]
    losses: tuple[float, float] | None  # on hidden stretches, before and after refinement


def fit_global_model(
    data: Block,
    first: GlobalModel,
    smoothing_group: np.ndarray,
    counts: Sequence[int | None] | None,
    calibrate: bool,
    workers: Workers,
    hold_variances: bool = False,
) -> Estimate:
    """Fit the model from a first guess.

    With ``counts`` it is refined, and a level whose count is None keeps the components that the
    data support. Otherwise the eigenfunctions stay as they are.
    """
    rounds = _first_round(data, first, smoothing_group, calibrate)
    if not hold_variances:
        rounds.covariances = (
            Eigenvalues(first) if counts is None else Refinement(first, counts, calibrate)
        )
    cells = [own.banded for own in first.outcomes]
    for stage, sample in enumerate(growing_samples(data, _SAMPLE_CURVES)):
        blocks, rounds.sites = workers.hold(blocks_of(sample)), None
        sums, rounds.model = coarsened(blocks, rounds.model.with_outcomes(banded=cells), workers)
        if not stage or sample is not data:
            rounds.run(sums, workers, _START_GAIN)
        if not stage and calibrate:
            _correct(rounds, sums, workers)
        if stage and sample is not data:  # more curves would not move an inflation by `SETTLED`
            rounds.measured = [False] * len(data)
    # In a large study a tenth of a standard error is too little to show.
    sizes = data[0].levels.counts(data[0].groups.row_weights)
    slack = max(sizes.min() / _MANY_GROUPS, sizes.max() / _SAMPLE_CURVES, 1)
    rounds.run(sums, workers, min(SETTLED_GAIN * slack, _AGREEING_GAIN))
    if sums is not blocks:
        rounds.model = rounds.model.with_outcomes(banded=cells)
        rounds.run(blocks, workers, _AGREEING_GAIN, may_grow=False)
    if counts is None:
        return Estimate(rounds.model, [len(own) for own in first.loadings], rounds, blocks, None)
    levels = range(len(counts))
    model = _with_unseen(rounds)
    model = replace(model, loadings=tuple(_eigenfunctions(model, k) for k in levels))
    kept = [_reported(rounds, model, k, counts[k]) for k in levels]
    return Estimate(model, kept, rounds, blocks, _losses(data, first, model, workers))


def _first_round(
    data: Block, first: GlobalModel, smoothing_group: np.ndarray, calibrate: bool
) -> Rounds:
    """Find out whose cells are dependent, and start from their inflation in short windows."""
    fixed_effects = FixedEffects(smoothing_group, calibrate)
    if any(own.overlap for own in first.outcomes):
        in_bouts = [own.inflation != own.overlap for own in first.outcomes]
        return Rounds(first, None, fixed_effects, in_bouts, [False] * len(data))
    short = [
        short_range_inflation(own, outcome, first.fixed[:, at]) if calibrate else ShortRange()
        for own, outcome, at in zip(data, first.outcomes, first.splines, strict=True)
    ]
    in_bouts = [own.in_bouts for own in short]
    start = [max(own.inflation, _LEAST_IN_BOUTS * own.in_bouts) for own in short]
    scaled = [calibrate and own.family.free_scale for own in first.outcomes]
    measured = [own != 1 or is_scale for own, is_scale in zip(start, scaled, strict=True)]
    model = first.with_outcomes(inflation=start, least_inflation=[own.least for own in short])
    return Rounds(model, None, fixed_effects, in_bouts, measured)


def _correct(rounds: Rounds, blocks: list[Any], workers: Workers) -> None:
    """Make the corrections that need a model near its end, and are then held fixed."""
    model, ranks = rounds.model, rounds.ranks
    if rounds.in_bouts == [True] and ranks[-1] > MOST_OWN_SHARE * model.banded.size:
        inflation = revealed_inflation(blocks, model, workers)
        rounds.model, rounds.measured = model.with_outcomes(inflation=[inflation]), [False]
    elif isinstance(rounds.covariances, Refinement) and any(
        # An inflation, for bouts or for outcomes that overlap, matches the information of the
        # cells but not their skew.
        own.family.binned and not own.overlap and not (in_bouts and own.inflation > 1)
        for own, in_bouts in zip(model.outcomes, rounds.in_bouts, strict=True)
    ):
        rounds.skew = skew_correction(
            blocks, rounds.sites, model, rounds.n_supported, rounds.sums.levels, workers
        )


def _losses(
    data: Block, first: GlobalModel, last: GlobalModel, workers: Workers
) -> tuple[float, float]:
    """Return the mean loss on hidden stretches of some curves, first and last."""
    few = blocks_of(sample_of(data, _LOSS_CURVES, _LOSS_CURVES // 10))
    models = replace(first, outcomes=last.outcomes), last
    before, after = (np.divide(*cluster_losses(few, own, workers)).sum() for own in models)
    return float(before), float(after)


def inflation_of(data: Observations, model: GlobalModel, workers: Workers) -> float:
    """Return the inflation of one outcome, under a model that otherwise stays fixed."""
    if (inflation := short_range_inflation(data, model.outcomes[0], model.fixed).inflation) == 1:
        return inflation
    blocks, model = coarsened(
        workers.hold(blocks_of((data,))), model, workers, dispersion_known=True
    )
    if len(model.loadings[-1]) > MOST_OWN_SHARE * model.banded.size:
        return revealed_inflation(blocks, model, workers)
    return window_inflation(blocks, model.with_outcomes(inflation=[inflation]), workers)


def _with_unseen(rounds: Rounds) -> GlobalModel:
    """Add to each level's remainder what sparse data may hide."""
    assert isinstance(rounds.covariances, Refinement)
    model, loadings = rounds.model, []
    for k, level in enumerate(rounds.covariances.levels):
        basis = model.smooth_basis(model.by_term(k).shape[1])
        loadings.append(np.vstack([model.loadings[k], (basis @ level.unseen_root()).T]))
    return replace(model, loadings=tuple(loadings))


def _eigenfunctions(model: GlobalModel, level: int) -> np.ndarray:
    """Turn a level's scores so that their loadings are orthogonal, and the largest come first."""
    by_term = model.by_term(level)
    metric = model.metric(by_term.shape[1])
    _, sizes, axes = np.linalg.svd(model.loadings[level] @ metric, full_matrices=False)
    functions = np.linalg.solve(metric.T, axes.T).T
    smoother = model.outcomes[0].smoother
    sign = signs(functions[:, model.splines[0]] @ smoother.design.T, smoother.weights)
    return functions * (sign * np.maximum(sizes, np.sqrt(LEAST_EIGENVALUE)))[:, None]


def _reported(rounds: Rounds, model: GlobalModel, level: int, wanted: int | None) -> int:
    """Count a level's components, with those of a clear remainder that its groups reveal."""
    assert isinstance(rounds.covariances, Refinement)
    if wanted is not None:
        return min(wanted, len(model.loadings[level]))
    covariance, sums = rounds.covariances.levels[level], rounds.sums.levels[level]
    if not covariance.is_remainder_clear:
        return covariance.count
    loadings = model.loadings[level]
    learnt = np.sum(loadings @ sums.expected * loadings, axis=1) / sums.freedom
    return max(
        covariance.count, int(np.max(np.flatnonzero(learnt > _LEARNT_SHARE), initial=-1)) + 1
    )
