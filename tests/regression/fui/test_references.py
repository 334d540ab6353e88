"""fui against lme4 and fastFMM."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gmfpca

DATA = Path(__file__).parents[2] / "fixtures" / "fui"
LME4 = pd.read_csv(DATA / "lme4.csv")


@pytest.mark.filterwarnings("error", "ignore:The counts vary")  # some models leave a level out
@pytest.mark.parametrize("outcome", LME4["family"].unique())
@pytest.mark.parametrize("random", LME4["random"].unique())
def test_matches_lme4(random, outcome):
    table = pd.read_csv(DATA / "curves.csv")
    size = {"binomial": {"trials": table["size"]}, "poisson": {"exposure": table["size"]}}
    curves = gmfpca.Curves(
        table[[f"{outcome}{point}" for point in range(1, 5)]].to_numpy(),
        table["id"],
        covariates=table[["x", "arm", "session"]],
        **size.get(outcome, {}),
    )
    family = outcome.replace("binary", "binomial")
    fit = gmfpca.fui(curves, f"x + arm + {random}", family, laplace=True, n_jobs=1)
    fitted = fit.fitted(smooth=False)
    if outcome == "binomial":
        fitted /= table[["size"]].to_numpy()
    expected = LME4[(LME4["random"] == random) & (LME4["family"] == outcome)]
    assert set(fit.variances) < set(expected["name"])
    for point, name, value in zip(
        expected["point"] - 1, expected["name"], expected["value"], strict=True
    ):
        kind, _, k = name.partition(" ")
        if kind == "beta":
            ours = fit.raw.iloc[point, int(k)]
        elif kind == "fitted":
            ours = fitted[int(k), point]
        elif kind == "se":  # four points leave nothing to smooth, and the model's mostly holds
            assert 0.9 < fit.se.iloc[point, int(k)] / value < 2
            continue
        else:
            ours = fit.variances[name].iloc[point]
        assert ours == pytest.approx(value, abs=5e-4, rel=5e-4), (point, name)


def _reference(shared, name):
    reference = json.loads((shared / "reference" / name).read_text())
    return {key: np.array(value).T for key, value in reference.items()}


def test_dti_matches_fastfmm(shared):
    table = pd.read_csv(shared / "data" / "dti.csv.gz")
    values = table.filter(regex=r"^t\d+$").to_numpy()
    covariates = table[["case", "sex"]].assign(years=table["visit.time"] / 365.25)
    curves = gmfpca.Curves(values, table["id"], covariates=covariates)
    fit = gmfpca.fui(curves[~np.isnan(values).any(axis=1)], "case + sex + years + (1 | id)")
    reference = _reference(shared, "fui_dti.json")
    assert np.max(np.abs(fit.raw.to_numpy() - reference["raw"]) / reference["se"]) < 0.01
    distance = np.abs(fit.coefficients.to_numpy() - reference["smooth"]) / reference["se"]
    assert distance.mean(axis=0).max() < 0.25
    # fastFMM takes each visit's noise as independent along the tract, which understates `years`.
    np.testing.assert_allclose((fit.se / reference["se"]).mean(), [1, 1, 1, 1.6], rtol=0.2)
    multipliers = ((fit.bands().upper - fit.coefficients) / fit.se).mean()
    np.testing.assert_allclose(multipliers, reference["joint_multiplier"], rtol=0.1)


def test_licking_matches_glmer(shared):
    table = pd.read_csv(shared / "data" / "lick.csv.gz")
    values = table.filter(regex=r"^t\d+$").to_numpy()
    curves = gmfpca.Curves(values, table["id"], covariates=table[["session", "iri"]])
    fit = gmfpca.fui(curves, "session + I(iri / 10) + (1 | id)", "binomial", n_boot=0)
    reference = _reference(shared, "fui_lick.json")
    assert list(fit.raw.columns) == list(reference["terms"])
    np.testing.assert_allclose(fit.raw, reference["raw"], atol=1e-3)
