"""Counting a sample's units."""

import numpy as np
import pandas as pd
import pytest

from gmfpca import Curves, InputError, Survey
from gmfpca.inference.survey import SampleDesign

IDS = pd.Series(np.arange(20).repeat(3), name="id")
CURVES = Curves(np.zeros((60, 4)), IDS, covariates={"w": 1 + IDS, "s": IDS // 10})


def test_subjects_are_counted_and_not_their_rows():
    survey, days = Survey("w", "s"), CURVES.table.drop(columns="subject")
    for whole in [
        survey.of_sample(CURVES.table),
        survey.of_sample(days, subject="id"),
        survey.of_sample(days.rename(columns={"id": "subject"}).set_index("subject")),
        survey.of_sample(days.drop_duplicates("id")),
    ]:
        assert whole.units == {"0": 10, "1": 10}
    with pytest.raises(InputError, match="repeats labels in 'id'"):
        survey.of_sample(days)


def test_a_populations_size_is_refused():
    with pytest.raises(InputError, match="in the sample, not in the population"):
        Survey("w", units={"all": 10**10})


def test_replicates_of_a_subpopulation_have_the_multinomials_moments():
    design, rng = (
        SampleDesign.of(Survey("w", units={"all": 10**7}), CURVES),
        np.random.default_rng(0),
    )
    factors = np.array([design.resample(rng) for _ in range(500)])
    # 10,000 nearly Poisson draws: standard errors of 0.01 and 0.017.
    assert abs(factors.mean() - 1) < 0.04 and abs(factors.var() - 1) < 0.07
