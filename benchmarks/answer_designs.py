"""Binary curves from nested, crossed and longitudinal designs, with their population means."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import gmfpca

S = np.linspace(0, 1, 40)
MEAN, GROUP, X = -0.5 + 0.7 * np.sin(2 * np.pi * S), 0.6 * S, 0.3 - 0.6 * S
SUBJECT = np.array([0.7 + 0 * S, 0.6 * np.cos(np.pi * S)])
EXTRA = np.array([0.4 + 0.4 * S, 0.8 * np.sin(3 * np.pi * S)])  # of the design's own level
CURVE = np.array([0.5 * np.cos(2 * np.pi * S)])


class Layout(NamedTuple):
    """A design; each curve's ``x`` and group at the extra level come from its subject and visit."""

    formula: str
    n_subjects: int
    n_visits: int
    x: Callable[..., np.ndarray]
    extra: Callable[..., np.ndarray]
    slope: bool = False


DESIGNS = {
    "nested": Layout(
        "group + x + (1 | subject/session)", 40, 12, lambda v: v % 2, lambda s, v: 3 * s + v // 4
    ),
    "crossed": Layout(
        "group + x + (1 | subject) + (1 | date)", 24, 24, lambda v: v % 2, lambda _, v: v
    ),
    "slope": Layout("group + x + (1 + x | subject)", 80, 5, lambda v: v / 2, lambda s, _: s, True),
}


class Study(NamedTuple):
    """Curves, their formula, and the true mean at any ``group`` and ``x``."""

    curves: gmfpca.Curves
    formula: str
    mean: Callable[..., np.ndarray]


def averaged(family: str, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Average an inverse link over a normal predictor, by the trapezoid rule."""
    z = np.linspace(-8, 8, 161)[:, None]
    inverse = {"binomial": special.expit, "poisson": np.exp, "gaussian": np.asarray}[family]
    return special.softmax(-(z[:, 0] ** 2) / 2) @ inverse(mean + z * np.sqrt(variance))


def draw(name: str, rng: np.random.Generator, gap: float = 0.0, scale: float = 1.0) -> Study:
    """Simulate a design, with its extra level's SD times ``scale``."""
    layout = DESIGNS[name]
    subject, visit = np.divmod(np.arange(layout.n_subjects * layout.n_visits), layout.n_visits)
    x, extra = layout.x(visit), layout.extra(subject, visit)
    table = pd.DataFrame({"group": subject % 2, "x": x, "session": visit // 4, "date": visit})
    own = rng.normal(size=(extra.max() + 1, 2))[extra] @ EXTRA * scale
    eta = MEAN + np.outer(table["group"], GROUP) + np.outer(x, X)
    eta += own * x[:, None] if layout.slope else own
    eta += rng.normal(size=(layout.n_subjects, 2))[subject] @ SUBJECT
    eta += rng.normal(size=(len(x), 1)) @ CURVE
    values = (rng.random(eta.shape) < special.expit(eta)).astype(float)
    after = (np.arange(len(S)) - rng.integers(len(S), size=(len(x), 1))) % len(S)
    values[after < gap * len(S)] = np.nan

    def mean(group: float | None = None, x: float | None = None) -> np.ndarray:
        def at(g: float, t: float) -> np.ndarray:
            functions = np.vstack([SUBJECT, CURVE, EXTRA * scale * (t if layout.slope else 1)])
            return averaged("binomial", MEAN + g * GROUP + t * X, np.sum(functions**2, axis=0))

        groups, xs = [0, 1] if group is None else [group], table["x"].unique() if x is None else [x]
        return np.mean([at(g, t) for g in groups for t in xs], axis=0)

    return Study(gmfpca.Curves(values, subject, grid=S, covariates=table), layout.formula, mean)
