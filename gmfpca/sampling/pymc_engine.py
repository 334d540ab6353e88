"""The PyMC engine: the same whitened model, with named dimensions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gmfpca.numerics.forms import NORMAL, is_logistic
from gmfpca.numerics.workers import Workers
from gmfpca.sampling.priors import Prior
from gmfpca.sampling.pymc_nuts import run_nuts
from gmfpca.sampling.target import Approximation, Draws, Keep, Run, Target
from gmfpca.sampling.whitened import Whitening, collect
from gmfpca.scores.cells import load_cells

_LEVELS = {"subject": "subject", "visit": "curve"}  # each level's dimension of units
_STATS = {
    "lp": ("lp", "logp"),
    "acceptance_rate": ("acceptance_rate", "mean_tree_accept"),
    "step_size": ("step_size",),
    "tree_depth": ("tree_depth", "depth"),
    "n_steps": ("n_steps",),
    "diverging": ("diverging",),
    "energy": ("energy",),
}


def _eigenvalues(prior: Prior, name: str, dims: str) -> Any:
    import pymc as pm

    if prior.kind == "inverse_gamma":
        return pm.InverseGamma(name, alpha=prior.shape, beta=prior.scale, dims=dims)
    if prior.kind == "half_cauchy":
        return pm.HalfCauchy(name, beta=prior.scale, dims=dims)
    return pm.Uniform(name, 0, prior.scale, dims=dims)


def _add_likelihood(target: Target, scores: Any) -> None:
    """Add the likelihood in the family's form, at half the cost of PyMC's distributions."""
    import pymc as pm
    import pytensor.tensor as pt

    data, form = target.data, target.model.family.form
    y, size, offset = load_cells(data, target.model, np.float64)
    y, size = np.nan_to_num(y), np.where(y == y, size, 0)
    fixed = data.design @ target.fixed + (0 if offset is None else offset)
    at = fixed + scores[data.input_ranks] @ target.loadings
    if form == NORMAL:
        cells = -size * (y - at) ** 2 / 2
    else:
        cells = y * at - size * (pt.softplus(at) if is_logistic(form) else pt.exp(at))
    pm.Potential("likelihood", cells.sum())


def _observe(target: Target, scores: Any) -> None:
    """Add the likelihood, over (curve, point) or, with missing cells, the observed ones alone."""
    import pymc as pm

    data, family = target.data, target.model.family
    y, size = data.load(float)
    y, size = data.to_input_order(y), data.to_input_order(np.broadcast_to(size, y.shape))
    predictor = data.to_input_order(data.design) @ target.fixed + scores @ target.loadings
    dims: tuple[str, ...] = ("curve", "point")
    if np.isnan(y).any():
        seen = np.flatnonzero(y == y)
        y, size, predictor = y.flat[seen], size.flat[seen], predictor.flatten()[seen]
        dims = ("observation",)
        pm.modelcontext(None).add_coord("observation", np.arange(len(y)))
    density = family.pymc_density(pm, predictor, size, target.model.dispersion)
    y = y.astype(np.int64) if family.discrete else y
    cells = density("y", observed=y, dims=dims)
    if target.model.inflation != 1:
        whole = pm.logp(cells, y).sum()
        pm.Potential("calibration", (1 / target.model.inflation - 1) * whole)


def build_model(target: Target, whitening: Whitening, coords: dict[str, Any] | None) -> Any:
    """Return the model. With ``coords`` it has labels, the scores and an observed ``y``."""
    import pymc as pm
    import pytensor.tensor as pt

    data, groups, n_top = target.data, whitening.groups, whitening.n_top
    order = np.argsort(data.rows)  # the model's curves stand as the user's do
    parts = {"subject": slice(n_top), "visit": slice(n_top, len(whitening.anchor))}
    parts = {name: part for name, part in parts.items() if len(whitening.anchor[part])}
    sizes = {"subject": len(groups), "curve": len(data), "point": data.n_points}
    sizes |= {f"{name}_component": len(whitening.anchor[part]) for name, part in parts.items()}
    with pm.Model(
        coords={name: coords[name] if coords else range(n) for name, n in sizes.items()}
    ) as model:
        variances, white = [], []
        for name in parts:
            component = f"{name}_component"
            variances.append(_eigenvalues(target.prior, f"{name}_eigenvalue", component))
            own = pm.Flat(f"{name}_z", dims=(_LEVELS[name], component))
            white.append(own[groups.codes[order]] if name == "subject" else own)
        eigenvalues, z = pt.concatenate(variances), pt.concatenate(white, axis=1)
        log_ratio = pt.log(eigenvalues / whitening.anchor)
        once, power = whitening.once[order], whitening.power[order]
        centred = whitening.mean[order] + (whitening.root[order] * z[:, None, :]).sum(axis=2)
        scores = centred * pt.exp(power * log_ratio)
        # The scores' normal prior, with the Jacobian of the change of variables.
        log_weight = np.sum(once * (power - 0.5), axis=0)
        pm.Potential(
            "score_prior",
            pt.dot(log_weight, log_ratio) - (once * scores**2 / eigenvalues).sum() / 2,
        )
        noise, count, squares, _ = whitening.reweighting
        if len(noise):
            total = eigenvalues + noise
            pm.Potential("survey_weights", -(count * pt.log(total) + squares / total).sum() / 2)
        for name, part in parts.items() if coords else ():
            own = (
                scores[data.rows[groups.starts[:-1]], part]
                if name == "subject"
                else scores[:, part]
            )
            pm.Deterministic(f"{name}_score", own, dims=(_LEVELS[name], f"{name}_component"))
        (_observe if coords else _add_likelihood)(target, scores)
    return model


def _stream(posterior: Any, chain: int, target: Target) -> Iterator[tuple]:
    data, own = target.data, posterior.isel(chain=chain)
    n_draws = own.sizes["draw"]

    def draws(name: str, *units: int) -> np.ndarray:
        return own[name].to_numpy() if name in own else np.empty((n_draws, *units, 0))

    eigenvalues = np.hstack([draws("subject_eigenvalue"), draws("visit_eigenvalue")])
    rank = data.input_ranks
    lower = (z[rank] for z in draws("visit_z", len(data)))
    return zip(eigenvalues, draws("subject_z", len(data.groups)), lower, strict=True)


def sample_pymc(
    target: Target, start: Approximation, run: Run, keep: Keep, workers: Workers
) -> Draws:
    """Run NUTS on the whitened model: nutpie's where it is installed, else PyMC's own."""
    whitening = Whitening.of(target, start, workers)
    workers.progress.close()  # PyMC draws its own bars
    anchors = zip(_LEVELS, np.split(whitening.anchor, [whitening.n_top]), strict=True)
    first = {f"{name}_eigenvalue": anchor for name, anchor in anchors if len(anchor)}
    model, cores = build_model(target, whitening, None), min(run.chains, workers.n_jobs)
    idata = run_nuts(model, first, run, cores, workers.progress.shown)
    stats = {
        name: idata.sample_stats[alias].to_numpy()
        for name, aliases in _STATS.items()
        for alias in aliases
        if alias in idata.sample_stats
    }
    chains = (_stream(idata.posterior, chain, target) for chain in range(run.chains))
    return collect(whitening, chains, stats, run, keep)
