"""A fit of one outcome or of several, as the core sees it; and back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmfpca.fitting.labelling import with_scores
from gmfpca.fitting.study import levels_for, model_of, observations_of
from gmfpca.numerics.observations import Observations
from gmfpca.results.fit import Fit
from gmfpca.results.joint import AnyFit, JointFit, fits_of, map_fits
from gmfpca.scores.conclusion import Scores
from gmfpca.scores.model import Block, GlobalModel, side_by_side


def block_and_model(fit: Fit | JointFit, block: Block | None = None) -> tuple[Block, GlobalModel]:
    """Return each outcome's observations, by default the fit's own, and the model for them.

    A level's loadings are its components times their SDs, and then its remainder.
    """
    fits = fits_of(fit)
    block = block or tuple(map(observations_of, fits))
    return block, side_by_side([model_of(own, data) for own, data in zip(fits, block, strict=True)])


def with_posterior(
    fit: AnyFit, data: Observations, scores: Scores, eigenvalues: Sequence[np.ndarray] = ()
) -> AnyFit:
    """Give every outcome these scores, which stand as ``data``'s rows do, and eigenvalues."""

    def changed(own: Fit) -> Fit:
        levels = dict(own.levels)
        for (name, level), values in zip(own.levels.items(), eigenvalues, strict=False):
            levels[name] = replace(level, eigenvalues=0 * level.eigenvalues + values)
        return with_scores(replace(own, levels=levels), levels_for(own, own.curves), data, scores)

    return map_fits(fit, changed)
