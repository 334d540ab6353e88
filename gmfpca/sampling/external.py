"""What the Stan and PyMC engines share: one whitening for all curves, and the way back from it."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace

import numpy as np

from gmfpca.numerics.workers import Workers
from gmfpca.sampling.approximation import Approximation
from gmfpca.sampling.moments import RunningMoments
from gmfpca.sampling.target import Draws, Keep, Run, Target
from gmfpca.sampling.whitened import Whitening
from gmfpca.scores.sites import Sites, solve


def _own_sites(_: object, sites: Sites) -> Sites:
    return sites


def whitening_of(target: Target, start: Approximation, workers: Workers) -> Whitening:
    """Gather the blocks' sites, and whiten all scores together."""
    parts = list(workers.map(_own_sites, start.blocks, states=start.sites))
    by_curve = (field.name for field in fields(Sites) if field.name != "inflation")
    sites = replace(parts[0], **{n: np.vstack([getattr(p, n) for p in parts]) for n in by_curve})
    solved = solve(target.data[0], sites, target.model_at(start.eigenvalues))
    return Whitening.of(solved, target.counts, start.eigenvalues)


@contextmanager
def silenced(logger: logging.Logger) -> Iterator[None]:
    """Hold back an engine's notices: its failures are raised, and its draws checked afterwards."""
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def collect(
    whitening: Whitening,
    chains: Iterable[Iterable[tuple[np.ndarray, np.ndarray]]],
    stats: dict[str, np.ndarray],
    run: Run,
    keep: Keep,
) -> Draws:
    """Turn each chain's stream of (eigenvalues, z) into `Draws`."""
    layout, sd, size = whitening.layout, whitening.sd, len(whitening.anchor)
    eigenvalues, squares = np.empty((2, run.chains, run.draws, size))
    moments = RunningMoments.about(whitening.mean * sd, layout.of_curves)
    for chain, stream in zip(range(run.chains), chains, strict=True):
        for draw, parameters in zip(range(run.draws), stream, strict=True):
            scores = whitening.scores(*parameters) * sd
            eigenvalues[chain, draw] = parameters[0]
            squares[chain, draw] = np.bincount(layout.component, scores**2)[:size]
            moments = moments.plus(scores[None])
            if draw % run.thin == 0:
                keep(chain, draw // run.thin, [scores[own] for own in layout.numbers])
    return Draws(eigenvalues, squares, stats, *moments.result())
