"""The reparametrisation that Stan and PyMC sample in, and the way back from their draws.

    scores = (mean + root @ z) * (eigenvalue / anchor) ** power

A score that the data determine has power 0, as in a centred model; one that only the prior
determines has power 1/2, as in a non-centred one. So z is near standard normal either way.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from gmfpca.numerics.arrow import counted_once
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.workers import Workers
from gmfpca.sampling.moments import RunningMoments
from gmfpca.sampling.reweighting import Reweighting
from gmfpca.sampling.target import Approximation, Draws, Keep, Run, Sites, Target


def _gaussian(
    _: object, sites: Sites, eigenvalues: np.ndarray, n_top: int
) -> tuple[np.ndarray, np.ndarray]:
    mean, arrow = sites.gaussian(eigenvalues, n_top)
    return mean, np.ascontiguousarray(arrow.root)


@dataclass(frozen=True)
class Whitening:
    """The constants of the reparametrisation; curves stand subject by subject."""

    groups: Groups
    n_top: int
    anchor: np.ndarray  # components
    log_sd: np.ndarray  # components: the log eigenvalues' rough posterior SDs
    mean: np.ndarray  # curves x components
    root: np.ndarray  # curves x components x components
    power: np.ndarray  # curves x components
    once: np.ndarray  # curves x components: counts a subject's scores once
    reweighting: Reweighting

    @classmethod
    def of(cls, target: Target, start: Approximation, workers: Workers) -> "Whitening":
        """Gather the approximate posterior from the blocks."""
        n_top, anchor, groups = target.model.n_top, start.eigenvalues, target.data.groups
        parts = workers.map(_gaussian, start.blocks, anchor, n_top, states=start.sites)
        mean, root = map(np.concatenate, zip(*parts, strict=True))
        power = np.sum(root**2, axis=2) / anchor / 2
        once = counted_once(groups, n_top, len(anchor))
        return cls(groups, n_top, anchor, start.log_sd, mean, root, power, once, start.reweighting)

    def scores(self, eigenvalues: np.ndarray, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Return one draw's scores, from z for the subjects and for the curves."""
        z = np.hstack([upper[self.groups.codes], lower])
        centred = self.mean + (self.root @ z[:, :, None])[:, :, 0]
        return centred * (eigenvalues / self.anchor) ** self.power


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
    chains: Iterable[Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]],
    stats: dict[str, np.ndarray],
    run: Run,
    keep: Keep,
) -> Draws:
    """Turn each chain's stream of (eigenvalues, subjects' z, curves' z) into `Draws`."""
    eigenvalues, squares = np.empty((2, run.chains, run.draws, len(whitening.anchor)))
    moments = RunningMoments.about(whitening.mean)
    for chain, stream in zip(range(run.chains), chains, strict=True):
        for draw, parameters in zip(range(run.draws), stream, strict=True):
            scores = whitening.scores(*parameters)
            eigenvalues[chain, draw] = parameters[0]
            squares[chain, draw] = np.sum(whitening.once * scores**2, axis=0)
            moments = moments.plus(scores[None])
            if draw % run.thin == 0:
                keep(chain, draw // run.thin, scores)
    return Draws(eigenvalues, squares, stats, *moments.result())
