"""The PyMC engine: the same whitened model, with named dimensions."""

from typing import Any

import numpy as np

from gmfpca.numerics.forms import NORMAL, is_logistic
from gmfpca.numerics.tabulated import Tabulated
from gmfpca.numerics.workers import Workers
from gmfpca.results.arviz_compat import draws_name
from gmfpca.sampling.approximation import Approximation
from gmfpca.sampling.external import collect, whitening_of
from gmfpca.sampling.labels import Labels
from gmfpca.sampling.priors import Prior
from gmfpca.sampling.pymc_nuts import run_nuts
from gmfpca.sampling.target import Draws, Keep, Run, Target
from gmfpca.sampling.whitened import Whitening
from gmfpca.scores.cells import load_cells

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


def _scores(
    target: Target, start: Approximation, whitening: Whitening, eigenvalues: Any, z: Any
) -> Any:
    """Return the scores that z stands for, and add their prior and a survey's factor."""
    import pymc as pm
    import pytensor.tensor as pt

    precision = pt.concatenate([whitening.anchor / eigenvalues, [1.0]])[whitening.layout.component]
    shrink, scores = (1 + whitening.share * (precision - 1)) ** -0.5, pt.zeros(len(whitening.mean))
    for own, given, gain, root in whitening.stages:
        middle = whitening.centre[own]
        if given.size:
            middle = middle - (gain * scores[given.ravel()].reshape((len(own), 1, -1))).sum(axis=2)
        spread = (root * z[own.ravel()].reshape((len(own), 1, -1))).sum(axis=2)
        factor = shrink[own.ravel()]
        values = (middle.ravel() * factor + spread.ravel()) * factor
        scores = pt.set_subtensor(scores[own.ravel()], values)
    # The scores' normal prior, with the Jacobian of the change of variables.
    deviance = pt.dot(target.n_groups, pt.log(eigenvalues)) + (precision * scores**2).sum()
    pm.Potential("score_prior", pt.log(shrink).sum() - deviance / 2)
    noise, count, squares, _ = start.reweighting
    if len(noise):
        total = eigenvalues + noise
        pm.Potential("survey_weights", -(count * pt.log(total) + squares / total).sum() / 2)
    return scores * whitening.sd


def _predictors(target: Target, scores: Any, rows: Any = slice(None)) -> list[Any]:
    """Return each outcome's curves x points."""
    places, terms = (own[rows] for own in target.layout.weights())
    weights = scores[places.ravel()].reshape(places.shape) * terms
    fixed = target.on_grid(target.data[0].design[rows] @ target.model.fixed)
    return [a + weights @ b for a, b in zip(fixed, target.functions(target.model), strict=True)]


def _log_probabilities(form: Tabulated, at: Any) -> list[Any]:
    """Return those of success and of failure, from the nearest node of the link's table."""
    import pytensor.tensor as pt

    cubics, flat = form.cubics(), at.ravel()
    places = cubics[:, 0, 0]
    steps = (pt.clip(flat, places[0], places[-1]) - places[0]) / (places[1] - places[0])
    node, found = pt.clip(pt.cast(steps + 0.5, "int64"), 0, len(places) - 1), []
    for kind in range(2):
        place, a, b, c, d = (pt.as_tensor(own.copy())[node] for own in cubics[:, kind].T)
        away = flat - place
        found.append((a + away * (b + away * (c + away * d))).reshape(at.shape))
    return found


def engine_model(target: Target, start: Approximation, whitening: Whitening) -> Any:
    """Return the model with each family in its form, at half the cost of PyMC's distributions."""
    import pymc as pm
    import pytensor.tensor as pt

    sizes = {"component": len(whitening.anchor), "score": len(whitening.mean)}
    with pm.Model(coords={name: range(size) for name, size in sizes.items()}) as model:
        free = _eigenvalues(target.prior, "eigenvalue", "component"), pm.Flat("z", dims="score")
        for k, at in enumerate(_predictors(target, _scores(target, start, whitening, *free))):
            outcome = target.model.outcomes[k]
            y, size, offset = load_cells(target.data[k], outcome, np.float64)
            y, size, form = np.nan_to_num(y), np.where(y == y, size, 0), outcome.family.form
            at = at if offset is None else at + offset
            if form == NORMAL:
                cells = -size * (y - at) ** 2 / 2
            elif isinstance(form, Tabulated):
                success, failure = _log_probabilities(form, at)
                cells = y * success + (size - y) * failure
            else:
                cells = y * at - size * (pt.softplus(at) if is_logistic(form) else pt.exp(at))
            pm.Potential(f"likelihood_{k}", cells.sum())
    return model


def _observe(target: Target, k: int, predictor: Any, labels: Labels) -> None:
    """Add an outcome, over (curve, point) or, with missing cells, the observed ones alone."""
    import pymc as pm

    data, outcome, names = target.data[k], target.model.outcomes[k], labels.outcomes[k]
    y, size = data.load(float)
    y, size = data.to_input_order(y), data.to_input_order(np.broadcast_to(size, y.shape))
    predictor = predictor + data.to_input_order(data.plus_offset(np.zeros(y.shape)))
    if isinstance(outcome.family.form, Tabulated):  # the family's distribution takes log odds
        success, failure = _log_probabilities(outcome.family.form, predictor)
        predictor = success - failure
    dims: tuple[str, ...] = ("curve", names.point)
    if np.isnan(y).any():
        seen = np.flatnonzero(y == y)
        y, size, predictor = y.flat[seen], size.flat[seen], predictor.flatten()[seen]
        dims = (names.observation,)
        pm.modelcontext(None).add_coord(names.observation, np.arange(len(y)))
    density = outcome.family.pymc_density(pm, predictor, size, outcome.dispersion)
    y = y.astype(np.int64) if outcome.family.discrete else y
    cells = density(names.values, observed=y, dims=dims)
    if outcome.inflation != 1:
        whole = pm.logp(cells, y).sum()
        pm.Potential(f"{names.prefix}calibration", (1 / outcome.inflation - 1) * whole)


def labelled_model(
    target: Target, start: Approximation, whitening: Whitening, labels: Labels
) -> Any:
    """Return the model with each level's variables, in the user's order, and observed cells."""
    import pymc as pm
    import pytensor.tensor as pt

    data, numbers = target.data[0], whitening.layout.numbers
    with pm.Model(coords=labels.coordinates) as model:
        variances, white, places, wanted = [], [], [], []
        for k, (level, count) in enumerate(zip(labels.levels, target.counts, strict=True)):
            own = numbers[k][np.argsort(level.units_of(data, k))]
            kept, rest, dims = own[:, :count], own[:, count:], (level.unit, level.component)
            if count:
                name = draws_name(level.name, "eigenvalue")
                variances.append(_eigenvalues(target.prior, name, level.component))
                white.append(pm.Flat(draws_name(level.name, "z"), dims=dims).ravel())
                wanted.append((draws_name(level.name, "score"), kept, dims))
            if rest.size:
                dims = (level.unit, draws_name(level.name, "direction"))
                model.add_coord(dims[1], np.arange(rest.shape[1]))
                white.append(pm.Flat(draws_name(level.name, "remainder_z"), dims=dims).ravel())
            places += [kept.ravel(), rest.ravel()]
        z = pt.concatenate(white)[np.argsort(np.concatenate(places))]
        scores = _scores(target, start, whitening, pt.concatenate(variances), z)
        for name, kept, dims in wanted:
            pm.Deterministic(name, scores[kept.ravel()].reshape(kept.shape), dims=dims)
        for k, predictor in enumerate(_predictors(target, scores, np.argsort(data.rows))):
            _observe(target, k, predictor, labels)
    return model


def sample_pymc(
    target: Target, start: Approximation, run: Run, keep: Keep, workers: Workers
) -> Draws:
    """Run NUTS on the whitened model: nutpie's where it is installed, else PyMC's own."""
    whitening = whitening_of(target, start, workers)
    workers.progress.close()  # PyMC draws its own bars
    model, cores = engine_model(target, start, whitening), min(run.chains, workers.n_jobs)
    idata = run_nuts(model, {"eigenvalue": whitening.anchor}, run, cores, workers.progress.shown)
    stats = {
        name: idata.sample_stats[alias].to_numpy()
        for name, aliases in _STATS.items()
        for alias in aliases
        if alias in idata.sample_stats
    }
    chains = map(zip, *(idata.posterior[name].to_numpy() for name in ("eigenvalue", "z")))
    return collect(whitening, chains, stats, run, keep)
