"""A fit with its components in the order of how much they move the outcome."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from gmfpca.arguments import one_of
from gmfpca.fitting.scales import SCALES, Turned, scale_weights, turned
from gmfpca.fitting.study import check_is_fit
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.triangles import triangle_places
from gmfpca.results.arviz_compat import draws_name, from_groups, to_groups
from gmfpca.results.fit import Fit, Internals
from gmfpca.results.joint import check_is_whole
from gmfpca.results.level import Level, whole_functions
from gmfpca.results.uncertainty import score_sds


def _internals(fit: Fit, turns: dict[str, Turned]) -> Internals:
    old, to_scores = fit.internals, linalg.block_diag(*(new.to_scores for new in turns.values()))
    assert old.score_covariance is not None and old.design is not None
    (first, second), places = np.triu_indices(len(to_scores)), triangle_places(len(to_scores))
    covariance = np.empty_like(old.score_covariance)
    for rows in row_slices(len(covariance), places.size):
        own = to_scores @ old.score_covariance[rows][:, places] @ to_scores.T
        covariance[rows] = own[:, first, second]
    weights = old.function_weights
    if old.function_covariance is not None:
        by_term = [
            new.to_scores
            for name, new in turns.items()
            for _ in range(1 + len(fit.levels[name].slopes))
        ]
        back = np.linalg.inv(linalg.block_diag(np.eye(old.design.shape[1]), *by_term)).T
        weights = back if weights is None else back @ weights
    return replace(old, score_covariance=covariance, function_weights=weights)


def _sample(old: dict[str, Any], new: Turned) -> dict[str, Any]:
    """Turn the description that `score_sds` takes."""
    if "learnt" not in old:
        return old
    learnt = np.reshape(old["learnt"], new.to_scores.shape)
    return old | {"learnt": (new.to_scores @ learnt @ new.to_scores.T).tolist()}


def _level(old: Level, new: Turned, by_curve: np.ndarray, sample: Any) -> Level:
    variances, back = np.empty(old.scores.shape), np.linalg.inv(new.to_scores)
    variances[old.unit_of_curve] = by_curve
    numbers = {
        "eigenfunctions": old.eigenfunctions.to_numpy() @ back,
        "eigenvalues": new.eigenvalues,
        "scores": old.scores.to_numpy() @ new.to_scores.T,
        "score_sd": score_sds(variances, new.eigenvalues, sample),
        "initial_eigenvalues": new.to_scores**2 @ old.initial_eigenvalues.to_numpy(),
    }
    slopes = {name: own * 0 + own.to_numpy() @ back for name, own in old.slopes.items()}
    tables = {name: getattr(old, name) * 0 + own for name, own in numbers.items()}
    return replace(old, slopes=slopes, **tables)


def _draws(idata: Any, turns: dict[str, Turned]) -> Any:
    """Turn the scores' draws; an eigenvalue's draw becomes the variance of the turned score."""
    groups = {title: group.copy() for title, group in to_groups(idata).items()}
    for name, new in turns.items():
        for kind, to_new in (("score", new.to_scores), ("eigenvalue", new.to_scores**2)):
            for group in (group for group in groups.values() if draws_name(name, kind) in group):
                old = group[draws_name(name, kind)]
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
    check_is_whole(fit, "rotate", "fit it on its own")
    return under_weights(fit, scale, scale_weights(fit, one_of(scale, "scale", SCALES)))


def under_weights(fit: Fit, scale: str, weights: np.ndarray) -> Fit:
    """Turn the components to be orthonormal under a scale's weights."""
    turns = {
        name: turned(whole_functions(level), level.eigenvalues.to_numpy(), weights)
        for name, level in fit.levels.items()
    }
    sizes = [len(new.eigenvalues) for new in turns.values()]
    internals = _internals(fit, turns)
    assert internals.score_covariance is not None
    diagonal = np.equal(*np.triu_indices(sum(sizes)))
    variances = internals.score_covariance[:, diagonal][internals.covariance_row]
    samples = fit.diagnostics.get("estimated_from", {})
    samples = {name: _sample(own, turns[name]) for name, own in samples.items() if name in turns}
    levels = {
        name: _level(fit.levels[name], turns[name], own, samples.get(name))
        for name, own in zip(turns, np.split(variances, np.cumsum(sizes), axis=1), strict=False)
    }
    return replace(
        fit,
        levels=levels,
        idata=None if fit.idata is None else _draws(fit.idata, turns),
        settings={**fit.settings, "scale": scale},
        diagnostics={**fit.diagnostics, **({"estimated_from": samples} if samples else {})},
        internals=internals,
    )
