import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import gmfpca
from gmfpca import InputError
from gmfpca.sklearn import Scores, by_subject

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
STUDY = gmfpca.simulate("gaussian", n_subjects=60, n_visits=3, n_points=24, seed=0)
ARRAY = STUDY.curves.values.reshape(60, 3, 24)
AGE = np.random.default_rng(0).normal(size=60)
Y = STUDY.truth.levels["subject"].scores[[1, 2, 3]].sum(axis=1).to_numpy()


def table():
    covariates = {"age": AGE.repeat(3), "order": np.arange(180)}
    return by_subject(
        gmfpca.Curves(STUDY.curves.values, STUDY.curves.subject, covariates=covariates)
    )


def test_a_search_finds_the_components_that_predict():
    pipeline = make_pipeline(Scores("gaussian", knots=12), LinearRegression())
    search = GridSearchCV(pipeline, {"scores__n_components": [1, 4]}, cv=3).fit(ARRAY, Y)
    assert search.best_params_ == {"scores__n_components": 4} and search.best_score_ > 0.8


def test_curves_and_covariates_share_a_pipeline():
    X = table()
    assert list(X.columns) == ["curves", "age"]
    scores = Scores("gaussian", n_components=4, knots=12)
    columns = ColumnTransformer([("scores", scores, ["curves"])], remainder="passthrough")
    pipeline = make_pipeline(columns, LinearRegression())
    assert cross_val_score(pipeline, pickle.loads(pickle.dumps(X)), Y + 3 * AGE, cv=3).min() > 0.9


def test_nothing_leaks_from_the_subjects_transformed():
    X, step = table(), Scores("gaussian", n_components=2, knots=12)
    fitted = clone(step).set_output(transform="pandas").fit(X[:40])
    assert set(fitted.fit_.curves.subject) == set(X.index[:40])
    together = fitted.transform(X[:39:-1])
    assert list(together.columns) == ["subject_1", "subject_2"]
    assert together.index.equals(X.index[:39:-1])
    np.testing.assert_allclose(
        fitted.transform(X.iloc[[45, 45]]), together.loc[[46, 46]], atol=1e-6
    )
    np.testing.assert_allclose(step.fit(ARRAY[:40]).transform(ARRAY[:39:-1]), together, atol=1e-6)


def test_bad_arguments():
    with pytest.raises(InputError, match="knot is no option"):
        Scores("gaussian", knot=3)
    with pytest.raises(InputError, match="a row for each subject"):
        Scores("gaussian").fit(["a", "b"])
    with pytest.raises(InputError, match="repeats a subject"):
        Scores("gaussian").fit(table().iloc[[0, 1, 2, 2]])
