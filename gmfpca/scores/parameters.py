"""The global model as one vector, in which rounds are measured and extrapolated."""

from dataclasses import replace

import numpy as np

from gmfpca.scores.model import GlobalModel

_DISPERSION_UNIT = 10.0  # the change of its log that weighs like one on the link scale


def _polar(model: GlobalModel, level: int, count: int) -> tuple[np.ndarray, ...]:
    """Factor a level's components into a rotation of their scores and the symmetric root."""
    metric = model.metric(model.by_term(level).shape[1])
    left, sizes, right = np.linalg.svd(model.loadings[level][:count] @ metric, full_matrices=False)
    return left @ right, right.T * sizes @ right, metric


def _scalar_dispersions(model: GlobalModel) -> list[int]:
    return [k for k, own in enumerate(model.outcomes) if np.ndim(own.dispersion) == 0]


def flattened(model: GlobalModel, counts: list[int]) -> np.ndarray:
    """Return the parameters on the link scale, free of the arbitrary rotation of the scores.

    Of each level it holds so many components. A remainder follows them without delay.
    """
    roots = [_polar(model, k, count)[1] for k, count in enumerate(counts)]
    logs = [
        np.log(model.outcomes[k].dispersion) / _DISPERSION_UNIT for k in _scalar_dispersions(model)
    ]
    return np.concatenate([model.fixed @ model.metric(1), *roots, logs], axis=None)


def moved(model: GlobalModel, counts: list[int], step: np.ndarray) -> GlobalModel:
    """Add a step in `flattened`; each level keeps its rank."""
    sizes = [model.fixed.size, *(own.shape[1] ** 2 for own in model.loadings)]
    of_fixed, *of_roots, of_logs = np.split(step, np.cumsum(sizes))
    fixed = model.fixed + of_fixed.reshape(model.fixed.shape) @ np.linalg.inv(model.metric(1))
    loadings, dispersions = (
        [own.copy() for own in model.loadings],
        [own.dispersion for own in model.outcomes],
    )
    for k, own in enumerate(of_roots):
        turn, root, metric = _polar(model, k, counts[k])
        loadings[k][: counts[k]] += turn @ own.reshape(root.shape) @ np.linalg.inv(metric)
    for k, own in zip(_scalar_dispersions(model), of_logs, strict=True):
        dispersions[k] *= float(np.exp(_DISPERSION_UNIT * own))
    return replace(model, fixed=fixed, loadings=tuple(loadings)).with_outcomes(
        dispersion=dispersions
    )
