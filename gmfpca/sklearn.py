"""A fit's subject scores as a step of a scikit-learn pipeline."""

import inspect
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.data.requirements import check_is_curves
from gmfpca.errors import InputError
from gmfpca.fitting.fit import fit
from gmfpca.fitting.predict import predict
from gmfpca.numerics.groups import Groups

try:
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "gmfpca.sklearn needs scikit-learn; install it with `pip install gmfpca[sklearn]`."
    ) from error

__all__ = ["Scores", "by_subject"]

_OPTIONS = {
    name: parameter.default
    for name, parameter in inspect.signature(fit).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}
_RUNNING = ("n_jobs", "progress", "client")


@dataclass(frozen=True, eq=False, repr=False)
class _Visits:
    """One subject's rows of some curves, which all subjects share."""

    curves: Curves
    rows: np.ndarray

    def __repr__(self) -> str:
        return f"{len(self.rows)} curves"


def by_subject(curves: Curves) -> pd.DataFrame:
    """Return a row for each subject, so that scikit-learn's folds keep a subject's curves together.

    Parameters
    ----------
    curves : Curves

    Returns
    -------
    DataFrame
        Indexed by subject. The column ``curves`` is what `Scores` reads; the others are the
        covariates that do not vary within subjects.
    """
    check_is_curves(curves)
    codes, subjects = curves.subject.factorize()
    groups, order = Groups.sorting(codes)
    grouped = curves.covariates.groupby(codes)
    table = grouped.first().loc[:, (grouped.nunique() <= 1).all()]
    if "curves" in table.columns:
        raise InputError("A covariate is named 'curves', as the curves' own column is; rename it.")
    table.insert(
        0, "curves", [_Visits(curves, own) for own in np.split(order, groups.starts[1:-1])]
    )
    return table.set_axis(subjects.rename("subject"))


def _from_array(given: Any) -> Curves:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim not in (2, 3):
        raise InputError(
            "X must have a row for each subject: give gmfpca.sklearn.by_subject(curves), or an "
            "array of subjects x visits x points."
        )
    values = values.reshape(len(values), -1, values.shape[-1])
    present = ~np.isnan(values).all(axis=2)
    present[:, 0] |= ~present.any(axis=1)  # a subject without data keeps its row
    subject, visit = np.nonzero(present)
    return Curves(values[present], subject, visit + 1)


def _curves_of(given: Any) -> tuple[Curves, np.ndarray]:
    """Return the curves of X, and each row's position among their subjects."""
    if isinstance(given, Curves):
        return given, np.arange(given.subject.nunique())
    if isinstance(given, pd.DataFrame) and "curves" in given.columns:
        given = given["curves"]
    visits = np.ravel(given)
    if not len(visits) or not isinstance(visits[0], _Visits):
        return _curves_of(_from_array(given))
    if not all(isinstance(own, _Visits) and own.curves is visits[0].curves for own in visits):
        raise InputError("X mixes several sets of curves; call by_subject once, on all of them.")
    codes, distinct = pd.factorize(visits)
    return visits[0].curves[np.concatenate([own.rows for own in distinct])], codes


class Scores(TransformerMixin, BaseEstimator):
    """Turn each subject's curves into its scores on the subject components.

    `fit` learns the components from the training subjects alone, and `transform` scores each
    subject under them. X has a row for each subject: the table of `by_subject`, or an array of
    subjects x visits x points, with NaN for missing cells and visits.

    Parameters
    ----------
    family : str
    **options
        Those of `gmfpca.fit`. Each is a parameter that a search can set.

    Attributes
    ----------
    fit_ : Fit
        Of the training subjects.
    """

    def __init__(self, family: str, **options: Any) -> None:
        self.family = family
        for name in options.keys() - _OPTIONS.keys():
            raise InputError(f"{name} is no option of gmfpca.fit; choose among {list(_OPTIONS)}.")
        for name, value in (_OPTIONS | options).items():
            setattr(self, name, value)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the mean and the components; ``y`` is not used."""
        curves, positions = _curves_of(X)
        if len(positions) > curves.subject.nunique():
            raise InputError("X repeats a subject, whose curves a fit takes once; drop repeats.")
        found = fit(curves, **self.get_params())
        if "subject" not in found.levels:
            raise InputError("Scores needs a subject level; add (1 | subject) to the formula.")
        self.fit_ = found
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return subjects x components."""
        check_is_fitted(self)
        curves, positions = _curves_of(X)
        found = predict(self.fit_, curves, **{name: getattr(self, name) for name in _RUNNING})
        return found.levels["subject"].scores.to_numpy()[positions]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return ``subject_1``, ``subject_2``, and so on."""
        check_is_fitted(self)
        numbers = self.fit_.levels["subject"].eigenvalues.index
        return np.array([f"subject_{number}" for number in numbers], dtype=object)


# scikit-learn reads an estimator's parameters and their defaults from this signature.
_signature = inspect.signature(Scores.__init__)
Scores.__init__.__signature__ = _signature.replace(  # type: ignore[attr-defined]
    parameters=[
        *list(_signature.parameters.values())[:2],
        *(inspect.signature(fit).parameters[name] for name in _OPTIONS),
    ]
)
