"""A fit with its components in the order of how much they move the outcome."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from gmfpca.arguments import one_of
from gmfpca.fitting.scales import SCALES, Turned, scale_weights, turned
from gmfpca.fitting.study import check_is_fit
from gmfpca.results.arviz_compat import from_groups, to_groups
from gmfpca.results.fit import Fit, Internals
from gmfpca.results.level import Level
from gmfpca.results.uncertainty import score_sds


def _internals(old: Internals, to_scores: np.ndarray) -> Internals:
    assert old.score_covariance is not None and old.design is not None
    first, second = np.triu_indices(len(to_scores))
    # Each new entry of the upper triangle is a sum over the old ones and their mirror images.
    pairs = to_scores[first][:, :, None] * to_scores[second][:, None, :]
    pairs = pairs[:, first, second] + pairs[:, second, first] * (first != second)
    covariance = (old.score_covariance @ pairs.T).astype(old.score_covariance.dtype)
    errors = old.function_covariance
    if errors is not None:
        back = linalg.block_diag(np.eye(old.design.shape[1]), np.linalg.inv(to_scores))
        errors = back.T @ errors @ back
    return replace(old, score_covariance=covariance, function_covariance=errors)


def _level(old: Level, new: Turned, by_curve: np.ndarray, basis: Any) -> Level:
    variances = np.empty(old.scores.shape)
    variances[old.unit_of_curve] = by_curve
    numbers = {
        "eigenfunctions": new.functions.T,
        "eigenvalues": new.eigenvalues,
        "scores": old.scores.to_numpy() @ new.to_scores.T,
        "score_sd": score_sds(variances, new.eigenvalues, basis),
        "initial_eigenvalues": new.to_scores**2 @ old.initial_eigenvalues.to_numpy(),
    }
    return replace(old, **{name: getattr(old, name) * 0 + own for name, own in numbers.items()})


def _draws(idata: Any, turns: dict[str, Turned]) -> Any:
    """Turn the scores' draws; an eigenvalue's draw becomes the variance of the turned score."""
    groups = {title: group.copy() for title, group in to_groups(idata).items()}
    for name, new in turns.items():
        for kind, to_new in (("score", new.to_scores), ("eigenvalue", new.to_scores**2)):
            for group in (group for group in groups.values() if f"{name}_{kind}" in group):
                old = group[f"{name}_{kind}"]
                group[old.name] = old.copy(data=old.to_numpy() @ to_new.T.astype(old.dtype))
    return from_groups(groups)


def rotate(fit: Fit, scale: str = "response") -> Fit:
    """Turn each level's components into those that move the outcome most.

    On the link scale, never against rarely at night can outweigh the whole day. Here each point
    counts by the mean slope of the inverse link there. The linear predictor, the fitted values
    and their intervals do not change, and the scores stay independent.

    Parameters
    ----------
    fit : Fit
    scale : {"response", "link"}
        ``"link"`` turns a rotated fit back.

    Returns
    -------
    Fit
        Its eigenfunctions are still on the link scale, but orthonormal under those weights, so
        its eigenvalues and shares of variance measure the movement of the outcome.
    """
    check_is_fit(fit, "rotate")
    weights = scale_weights(fit, one_of(scale, "scale", SCALES))
    turns = {
        name: turned(level.eigenfunctions.to_numpy().T, level.eigenvalues.to_numpy(), weights)
        for name, level in fit.levels.items()
    }
    sizes = [len(new.eigenvalues) for new in turns.values()]
    to_scores = linalg.block_diag(*(new.to_scores for new in turns.values()))
    internals = _internals(fit.internals, to_scores)
    assert internals.score_covariance is not None
    diagonal = np.equal(*np.triu_indices(sum(sizes)))
    variances = internals.score_covariance[:, diagonal][internals.covariance_row]
    bases = fit.diagnostics.get("estimated_from", {})
    levels = {
        name: _level(fit.levels[name], turns[name], own, bases.get(name))
        for name, own in zip(turns, np.split(variances, np.cumsum(sizes), axis=1), strict=False)
    }
    return replace(
        fit,
        levels=levels,
        idata=None if fit.idata is None else _draws(fit.idata, turns),
        settings={**fit.settings, "scale": scale},
        internals=internals,
    )
