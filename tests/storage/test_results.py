"""Every result is saved whole, and its tables are exported."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmfpca
from tests.helpers.equality import assert_same
from tests.release import cases, description
from tests.release.cases import OTHERS, result

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def exported(thing, folder):
    return {path.stem: pd.read_csv(path) for path in gmfpca.export(thing, folder)}


@pytest.mark.parametrize("name", OTHERS)
def test_a_result_loads_equal(name, tmp_path):
    gmfpca.save(result(name), tmp_path / "result.nc")
    loaded = gmfpca.load(tmp_path / "result.nc")
    assert_same(result(name), loaded)


def test_loaded_models_go_on_working(tmp_path):
    cohort = result("mfpca").curves
    options = {"transform": "quantile", "given": "age", "basis_size": 4}
    functional = gmfpca.functional_cox(cohort, "months", "died", "ns(age, 2) + sex", **options)
    for model, new in [(functional, cohort[:9]), (result("score_cox"), result("mfpca"))]:
        gmfpca.save(model, tmp_path / "cox.nc")
        assert_same(model.survival(new), gmfpca.load(tmp_path / "cox.nc").survival(new))


def test_shared_parts_are_stored_once_and_a_folder_loads(tmp_path):
    gmfpca.save(result("bin_widths"), tmp_path / "widths.nc")
    first, second = gmfpca.load(tmp_path / "widths.nc").fits.values()
    assert first.curves is second.curves
    gmfpca.save(first, tmp_path / "fit.nc")
    assert_same(description.contents(gmfpca.load(tmp_path)), description.contents(first))


def test_what_is_no_result(tmp_path):
    for write in (gmfpca.save, gmfpca.export):
        with pytest.raises(gmfpca.InputError, match="a DataFrame"):
            write(pd.DataFrame(), tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_fits_tables(tmp_path):
    fit = result("formula")
    tables = exported(fit, tmp_path / "new" / "folder")
    assert_allclose(tables["features"][fit.features().columns], fit.features())
    assert tables["features"]["subject_text"][7] == "'007"
    effect = tables["effects"].query("term == 'scale(age)'")
    assert_allclose(effect["estimate"], fit.coefficients["scale(age)"])
    assert_allclose(effect["joint_upper"], fit.bands().upper["scale(age)"])
    assert_allclose(effect["lower"], fit.bands(joint=False).lower["scale(age)"])
    assert_allclose(effect["grid"], fit.curves.grid)


def test_a_structured_fits_names_stay_text_and_in_the_folder(tmp_path):
    sites = np.repeat(["=1+1", "Zoë", "c"], 24)
    curves = cases.curves("gaussian", covariates={"../site": sites})
    fit = gmfpca.sfpca(curves, "`../site`/id", n_components=1, knots=6)
    tables = exported(fit, tmp_path)
    assert tables["___site_scores"]["../site"].tolist() == ["'=1+1", "Zoë", "c"]
    assert len(tables["___site_id_scores"]) == 24 and len(tables["curve_scores"]) == 72


def test_the_cox_table_says_what_a_ratio_is_for(tmp_path):
    cox = gmfpca.score_cox(result("mfpca"), "months", "died", "age * subject_1", per_sd=True)
    tables = exported(cox, tmp_path)
    table = tables["cox"].set_index("term")
    assert_allclose(table[cox.table.columns], cox.table)
    assert table["per"][["age", "subject_1", "age:subject_1"]].tolist() == ["unit", "SD", "SD"]
    assert_allclose(tables["cox_subjects"]["subject_1"], cox.features["subject_1"])
    assert tables["cox_measures"]["n_events"].item() == cox.n_events


@pytest.mark.parametrize(
    ("name", "table", "rows", "expected"),
    [
        ("fui", "fui_coefficients", "term == 'age'", lambda fit: fit.coefficients["age"]),
        (
            "marginal",
            "marginal_surfaces",
            "term == 'sex[T.m]'",
            lambda fit: fit.surface("sex[T.m]"),
        ),
        ("functional_cox", "cox_surface", "grid >= 0", lambda cox: cox.surface()),
        (
            "linear_cox",
            "cox_function",
            "grid >= 0",
            lambda cox: cox.coefficient_function()["estimate"],
        ),
        ("bootstrap", "bootstrap_mean", "grid >= 0", lambda result: result.fit.mean),
    ],
)
def test_estimates_stand_beside_their_grid_points(name, table, rows, expected, tmp_path):
    found, estimate = exported(result(name), tmp_path)[table].query(rows), expected(result(name))
    assert_allclose(found["estimate"], estimate.to_numpy().ravel("F"))
    assert_allclose(found["grid"], np.resize(estimate.index, len(found)))


@pytest.mark.parametrize("name", ["cox_comparison", "bin_widths", "checks", "local_fits", "curves"])
def test_other_tables_have_rows_and_named_columns(name, tmp_path):
    for table in exported(result(name), tmp_path).values():
        assert len(table) and not table.columns.str.match("Unnamed|index|level_").any()
