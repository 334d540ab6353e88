"""Fits whose scores have an exactly known posterior, for the Cox models."""

import numpy as np
import pandas as pd

import gmfpca
from gmfpca.numerics.components import Components
from gmfpca.results.fit import Internals
from gmfpca.results.level import label_level

# Each curve is three noisy numbers. Visits differ along the first subject function too.
LOADINGS = {"subject": np.array([[1.0, 0, 0], [0, 1, 0]]), "visit": np.array([[0.8, 0, 0.6]])}
EIGENVALUES = {"subject": np.array([1.0, 0.5]), "visit": np.array([0.8])}


def dense_posterior(values, noise):
    """Return the joint mean and covariance of subjects' scores, then their visits'.

    ``values`` is subjects x visits x points, and ``noise`` each subject's variance of it.
    """
    visits = values.shape[1]
    design = np.hstack(
        [np.tile(LOADINGS["subject"].T, (visits, 1)), np.kron(np.eye(visits), LOADINGS["visit"].T)]
    )
    prior = np.append(EIGENVALUES["subject"], np.tile(EIGENVALUES["visit"], visits))
    covariance = np.linalg.inv(design.T @ design / noise[:, None, None] + np.diag(1 / prior))
    pull = values.reshape(len(values), -1) @ design / noise[:, None]
    return np.einsum("iab,ib->ia", covariance, pull), covariance


def exact_fit(random, scores, table, visits=4, noise=0.3, sd=None):
    """Observe subjects with these true scores; the last three may be given by subject."""
    n = len(scores)
    sd = np.sqrt(EIGENVALUES["visit"]) if sd is None else sd
    visits, noise, sd = (np.broadcast_to(each, n) for each in (visits, noise, sd))
    owner = np.repeat(np.arange(n), visits)
    values = scores[owner] @ LOADINGS["subject"]
    values += (sd[owner] * random.normal(size=len(owner)))[:, None] * LOADINGS["visit"]
    values += np.sqrt(noise[owner, None]) * random.normal(size=values.shape)
    mean, covariance = np.empty((len(owner), 3)), np.empty((len(owner), 3, 3))
    for count in np.unique(visits):
        rows = np.flatnonzero(visits[owner] == count).reshape(-1, count)
        centre, joint = dense_posterior(values[rows], noise[visits == count])
        for visit, curves in enumerate(rows.T):
            own = [0, 1, 2 + visit]
            mean[curves], covariance[curves] = centre[:, own], joint[:, own][:, :, own]
    curves = gmfpca.Curves(values, owner, covariates=pd.DataFrame(table).iloc[owner])
    first, spread = np.cumsum(visits) - visits, np.sqrt(np.einsum("iaa->ia", covariance))
    parts = {
        "subject": (curves.subject.unique(), owner, mean[first, :2], spread[first, :2]),
        "visit": (pd.RangeIndex(len(owner)), np.arange(len(owner)), mean[:, 2:], spread[:, 2:]),
    }
    levels = {
        name: label_level(Components(LOADINGS[name], EIGENVALUES[name], 2.0), curves.grid, *part)
        for name, part in parts.items()
    }
    return gmfpca.Fit(
        method="mfpca",
        family="gaussian",
        curves=curves,
        mean=pd.Series(np.zeros(3)),
        levels=levels,
        internals=Internals(score_covariance=covariance[:, *np.triu_indices(3)]),
    )


def true_scores(random, n):
    """Draw subject scores."""
    return random.normal(size=(n, 2)) * np.sqrt(EIGENVALUES["subject"])


def followed(random, risk, **covariates):
    """Return covariates with a time and an event; about half of the subjects have one."""
    failure = random.exponential(np.exp(risk.mean() - risk))
    censoring = random.uniform(0, 1.6, len(risk))
    return covariates | {"time": np.minimum(failure, censoring), "event": failure < censoring}
