"""The native sampler. An iteration has three moves, each of which keeps the exact posterior.

1. Given the eigenvalues, clusters are independent: whitened HMC moves each one's scores.
2. A Langevin step moves the eigenvalues, the whitened scores held fixed. That is nearly a step on
   their marginal posterior, however weak the data.
3. The eigenvalues are drawn given the scores.
"""

from typing import Any

import numpy as np

from gmfpca.numerics.workers import Workers
from gmfpca.sampling.approximation import Approximation
from gmfpca.sampling.native.blocks import (
    Bound,
    Moved,
    Order,
    Shared,
    State,
    begin,
    bind,
    carry_over,
    move,
)
from gmfpca.sampling.native.eigenvalue_moves import EigenvalueMoves
from gmfpca.sampling.priors import inside_support
from gmfpca.sampling.target import Draws, Keep, Run, Target
from gmfpca.scores.model import blocks_of

_MOST_CELLS_HELD = 1 << 25  # in the kernels' form; more are read from the curves at each visit


def _begun(
    target: Target, blocks: list[Any], sites: Any, anchor: np.ndarray, run: Run, workers: Workers
) -> tuple[list[Any], list[Any]]:
    """Return the blocks, whitened at these eigenvalues, and their first states."""
    model = target.model_at(anchor)
    few = sum(len(own) * own.n_points for own in target.data) <= _MOST_CELLS_HELD
    functions = target.on_grid(model.fixed), target.functions(model)
    bound = workers.advance(
        bind, blocks, sites, Shared(model, target.counts, anchor, *functions, few)
    )[0]
    return bound, workers.advance(
        begin, bound, range(len(bound)), run.integer_seed + 1, run.chains
    )[0]


def _moments(_: Bound, state: State) -> tuple[np.ndarray, np.ndarray]:
    return state.moments.result()


def _all_moments(blocks: list[Any], states: Any, workers: Workers) -> list[np.ndarray]:
    return list(map(np.vstack, zip(*workers.map(_moments, blocks, states=states), strict=True)))


def _advance(
    blocks: list[Any], states: Any, order: tuple, run: Run, keep: Keep, workers: Workers
) -> tuple[list[Any], Moved]:
    """Move the scores, given the start of an `Order`, and store them if they are due."""
    draw = order[1] - run.tune
    stored = draw >= 0 and draw % run.thin == 0
    states, moved = workers.advance(move, blocks, states, Order._make((*order, draw < 0, stored)))
    levels = [np.concatenate(own, axis=1) for own in zip(*moved.scores, strict=True)]
    for chain in range(run.chains * stored):
        keep(chain, draw // run.thin, [own[chain] for own in levels])
    return states, moved


def follow_draws(
    target: Target, eigenvalues: np.ndarray, run: Run, keep: Keep, workers: Workers
) -> list[np.ndarray]:
    """Draw scores under given draws of the eigenvalues; return their means and covariances.

    The whitened scores are carried to each draw's eigenvalues, and then moved by HMC.
    """
    held, entropy, total = (
        workers.hold(blocks_of(target.data)),
        run.integer_seed,
        run.tune + run.draws,
    )
    blocks, states = _begun(target, held, None, eigenvalues.mean(axis=(0, 1)), run, workers)
    for iteration in workers.progress.track(range(total), "Weight zero", total):
        order = entropy, iteration, eigenvalues[:, (iteration - run.tune) % run.draws], None
        states = _advance(blocks, states, order, run, keep, workers)[0]
    return _all_moments(blocks, states, workers)


def sample_native(
    target: Target, start: Approximation, run: Run, keep: Keep, workers: Workers
) -> Draws:
    """Run all chains together, a block of clusters at a time."""
    prior, counts = target.prior, target.n_groups
    rng = np.random.default_rng(run.seed)
    entropy = int(rng.integers(1 << 62))
    blocks, states = _begun(target, start.blocks, start.sites, start.eigenvalues, run, workers)

    moves = EigenvalueMoves(prior, counts, start, run.chains, run.tune)
    spread = 1.5 * start.log_sd * rng.standard_normal((run.chains, len(counts)))
    current = inside_support(prior, start.eigenvalues * np.exp(np.clip(spread, -1, 1)))
    accepted = None
    eigenvalues, squares = np.empty((2, run.chains, run.draws, len(counts)))
    stats = np.empty((5, run.chains, run.draws))
    for iteration in workers.progress.track(
        range(run.tune + run.draws), "Sampling", run.tune + run.draws
    ):
        order = entropy, iteration, current, accepted
        states, (sums, moved, _) = _advance(blocks, states, order, run, keep, workers)
        here = moves.position(current, sums.density, sums.pull)
        proposal, possible = moves.propose(here, rng)
        states, carried = workers.advance(carry_over, blocks, states, proposal)
        there = moves.position(proposal, carried.density, carried.pull)
        accepted = moves.decide(here, there, possible, iteration, rng)
        if (draw := iteration - run.tune) >= 0:
            eigenvalues[:, draw], squares[:, draw] = current, sums.squares
            stats[:, :, draw] = *moved.T, accepted
        current = np.where(accepted[:, None], proposal, current)
        taken = np.where(accepted[:, None], carried.squares, sums.squares)
        current = start.reweighting.draw_given_scores(prior, current, taken, counts, rng)

    mean, covariance = _all_moments(blocks, states, workers)
    named = {
        "acceptance_rate": stats[0] / stats[3],
        "n_steps": stats[1] / stats[3],
        "diverging": stats[2] > 0,
        "eigenvalue_move_accepted": stats[4] > 0,
    }
    return Draws(eigenvalues, squares, named, mean, covariance)
