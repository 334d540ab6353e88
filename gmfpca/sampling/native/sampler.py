"""The native sampler. An iteration has three moves, each of which keeps the exact posterior.

1. Given the eigenvalues, subjects are independent: whitened HMC moves each one's scores.
2. New eigenvalues are proposed with the whitened scores held fixed. Were the likelihood Gaussian,
   this would be a step on the eigenvalues' marginal posterior, however little the data say.
3. The eigenvalues are drawn given the scores.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gmfpca.numerics.arrow import counted_once
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.sampling.moments import RunningMoments
from gmfpca.sampling.native.eigenvalue_moves import EigenvalueMoves
from gmfpca.sampling.native.gradient import Functions, padded
from gmfpca.sampling.native.hmc import DIVERGENCE, QUARTER_TURN, transition
from gmfpca.sampling.priors import inside_support
from gmfpca.sampling.target import Approximation, Draws, Keep, Run, Sites, Target, fit_sites
from gmfpca.scores.cells import load_cells
from gmfpca.scores.model import GlobalModel, working_precision

_TARGET_ACCEPTANCE = 0.9  # high, since a trajectory has only a few steps
_LOG_ANGLES = np.log([1e-3, QUARTER_TURN / 2.3])  # at least two steps, mostly three


@dataclass(frozen=True)
class _Block:
    """What stays the same for a block of subjects."""

    data: Observations
    sites: Sites
    functions: Functions
    model: GlobalModel

    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cells as `stage` takes them: no offset is a single zero."""
        real = self.functions.fixed.dtype.type
        y, size, offset = load_cells(self.data, self.model, real)
        return y, size, np.zeros((1, 1, 1), real) if offset is None else offset


@dataclass(frozen=True)
class _State:
    """Each chain's current and proposed point, as `transition` holds them."""

    points: np.ndarray
    likelihoods: np.ndarray
    log_angles: np.ndarray  # chains x subjects
    moments: RunningMoments


class _Order(NamedTuple):
    """What the blocks are told for one iteration."""

    entropy: int
    iteration: int
    eigenvalues: np.ndarray  # chains x (current, proposed) x components
    accepted: np.ndarray  # chains: whether the last iteration's proposal was taken
    tuning: bool
    stored: bool


class _Sums(NamedTuple):
    squares: np.ndarray  # chains x (current, proposed) x components
    log_ratio: np.ndarray  # chains, as are the rest
    acceptance: np.ndarray
    steps: np.ndarray
    divergences: np.ndarray
    scores: list[np.ndarray]  # for a stored draw: chains x curves x components


def _bind(
    data: Observations, sites: Sites, model: GlobalModel, rows: list[np.ndarray]
) -> tuple[_Block, None]:
    # Chosen for each block, so that one large count does not slow the rest.
    real = working_precision(model.family, data, model.inflation)
    functions = Functions(model.family.form, model.n_top, *(padded(part, real) for part in rows))
    return _Block(data, sites, functions, model), None


def _bound(target: Target, blocks: list[Any], sites: list[Any], workers: Workers) -> list[Any]:
    rows = [target.fixed, *np.split(target.loadings, [target.model.n_top])]
    return workers.advance(_bind, blocks, sites, target.model, rows)[0]


def _first_state(block: _Block, eigenvalues: np.ndarray, rng: np.random.Generator) -> _State:
    groups, n_top = block.data.groups, block.functions.n_top
    points = np.zeros((len(eigenvalues), 2, 2, *block.sites.linear.shape))
    for chain, own in enumerate(eigenvalues):
        mean, arrow = block.sites.gaussian(own, n_top)
        z = rng.standard_normal(mean.shape)
        z[:, :n_top] = z[groups.starts[groups.codes], :n_top]
        points[chain, 0, 0] = mean + arrow.colour(z)
    shape = (len(eigenvalues), len(groups))
    return _State(
        points,
        np.zeros((shape[0], 2, shape[1])),
        np.full(shape, _LOG_ANGLES[1]),
        RunningMoments.about(mean),
    )


def _iterate(block: _Block, state: _State | None, order: _Order) -> tuple[_State, _Sums]:
    data, functions, fresh = block.data, block.functions, state is None
    rng = np.random.Generator(
        np.random.SFC64([order.entropy, block.sites.first_subject, order.iteration])
    )
    state = state or _first_state(block, order.eigenvalues[:, 0], rng)
    n_chains, _, _, n_curves, size = state.points.shape
    points, likelihoods = np.empty_like(state.points), np.empty_like(state.likelihoods)
    for chain, taken in enumerate(order.accepted.astype(int)):
        points[chain, 0] = state.points[chain, taken]
        likelihoods[chain, 0] = state.likelihoods[chain, taken]
    report = np.empty((n_chains, 3, len(data.groups)))
    given = functions, block.cells(), np.ascontiguousarray(data.design), data.groups.starts
    for chain, both in enumerate(order.eigenvalues):
        transition(
            *given,
            tuple(block.sites.arrow(own, functions.n_top).root.T for own in both),
            block.sites.linear,
            1 / both,
            rng.standard_normal((n_curves, size)),
            1 - rng.random((len(data.groups), 2)),
            np.exp(state.log_angles[chain]),
            fresh,
            points[chain],
            likelihoods[chain],
            report[chain],
        )
    error = np.where(np.isnan(report[:, 0]), np.inf, report[:, 0])
    acceptance, scores = np.exp(-np.maximum(error, 0)), points[:, 0, 0]
    log_angles, moments = state.log_angles, state.moments
    if order.tuning:
        gain = 2 / np.sqrt(order.iteration + 10)
        log_angles = np.clip(log_angles + gain * (acceptance - _TARGET_ACCEPTANCE), *_LOG_ANGLES)
    else:
        moments = moments.plus(scores)
    once = counted_once(data.groups, functions.n_top, size)
    return _State(points, likelihoods, log_angles, moments), _Sums(
        np.einsum("csja,csja,ja->csa", points[:, :, 0], points[:, :, 0], once),
        report[:, 2].sum(axis=1),
        acceptance.sum(axis=1),
        report[:, 1].sum(axis=1),
        np.sum(error > DIVERGENCE, axis=1),
        [scores] if order.stored else [],
    )


def _moments(_: _Block, state: _State) -> tuple[np.ndarray, np.ndarray]:
    return state.moments.result()


def _all_moments(blocks: list[Any], states: Any, workers: Workers) -> list[np.ndarray]:
    return list(map(np.vstack, zip(*workers.map(_moments, blocks, states=states), strict=True)))


def _advance(
    blocks: list[Any], states: Any, order: tuple, run: Run, keep: Keep, workers: Workers
) -> tuple[list[Any], _Sums]:
    """Take an iteration, given the start of its `_Order`, and store its scores if they are due."""
    draw = order[1] - run.tune
    stored = draw >= 0 and draw % run.thin == 0
    states, sums = workers.advance(
        _iterate, blocks, states, _Order._make((*order, draw < 0, stored))
    )
    for chain, scores in enumerate(np.concatenate(sums.scores, axis=1) if stored else ()):
        keep(chain, draw // run.thin, scores)
    return states, sums


def follow_draws(
    target: Target, eigenvalues: np.ndarray, run: Run, keep: Keep, workers: Workers
) -> list[np.ndarray]:
    """Draw scores under given draws of the eigenvalues; return their means and covariances.

    The whitened scores are carried to each draw's eigenvalues, and then moved by HMC.
    """
    held, entropy = workers.hold(target.data.blocks()), run.integer_seed
    sites = fit_sites(target, held, eigenvalues.mean(axis=(0, 1)), workers)
    blocks, states, total = _bound(target, held, sites, workers), None, run.tune + run.draws
    for iteration in workers.progress.track(range(total), "Weight zero", total):
        both = eigenvalues[:, (iteration - run.tune + np.arange(2)) % run.draws]
        order = entropy, iteration, np.ascontiguousarray(both), np.full(run.chains, iteration > 0)
        states = _advance(blocks, states, order, run, keep, workers)[0]
    return _all_moments(blocks, states, workers)


def sample_native(
    target: Target, start: Approximation, run: Run, keep: Keep, workers: Workers
) -> Draws:
    """Run all chains together, a block of subjects at a time."""
    prior, counts = target.prior, target.counts
    rng = np.random.default_rng(run.seed)
    entropy = int(rng.integers(1 << 62))
    blocks = _bound(target, start.blocks, start.sites, workers)

    moves = EigenvalueMoves(prior, counts, start, run.chains, run.tune)
    spread = 1.5 * start.log_sd * rng.standard_normal((run.chains, len(counts)))
    current = inside_support(prior, start.eigenvalues * np.exp(np.clip(spread, -1, 1)))
    states, accepted = None, np.zeros(run.chains, bool)
    eigenvalues, squares = np.empty((2, run.chains, run.draws, len(counts)))
    stats = np.empty((4, run.chains, run.draws))
    for iteration in workers.progress.track(
        range(run.tune + run.draws), "Sampling", run.tune + run.draws
    ):
        draw, both = iteration - run.tune, np.stack([current, moves.propose(current, rng)], axis=1)
        order = entropy, iteration, both, accepted
        states, sums = _advance(blocks, states, order, run, keep, workers)
        accepted = moves.decide(both, sums.log_ratio, iteration, rng)
        if draw >= 0:
            eigenvalues[:, draw], squares[:, draw] = current, sums.squares[:, 0]
            stats[:, :, draw] = sums.acceptance, sums.steps, sums.divergences, accepted
        taken = np.arange(run.chains), accepted.astype(int)
        current = start.reweighting.draw_given_scores(
            prior, both[taken], sums.squares[taken], counts, rng
        )

    mean, covariance = _all_moments(blocks, states, workers)
    named = {
        "acceptance_rate": stats[0] / len(target.data.groups),
        "n_steps": stats[1] / len(target.data.groups),
        "diverging": stats[2] > 0,
        "eigenvalue_move_accepted": stats[3] > 0,
    }
    return Draws(eigenvalues, squares, named, mean, covariance)
