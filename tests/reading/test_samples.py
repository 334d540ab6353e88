"""Small files of invented values in the forms that devices and spreadsheets write them."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca import FitWarning, InputError, read_curves, read_table

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")

INPUTS = Path(__file__).parents[1] / "fixtures" / "inputs"
# Three hours of minutes from 22:00, which most of the files hold.
NIGHT = {"shape": (2, 1440), "observed": 180, "total": 21388, "date": "2024-03-15", "start": 1320}
GGIR = {"time": "timenum", "value": "ACC", "timezone": "UTC"}


def facts(curves):
    return {
        "shape": curves.values.shape,
        "observed": np.isfinite(curves.values).sum(),
        "total": round(np.nansum(curves.values), 6),
        "date": str(curves.visit[0])[:10],
        "start": curves.grid[np.isfinite(curves.values[0]).argmax()],
    }


OXFORD = {"shape": (2, 2880), "observed": 290, "total": 8363.129}
SAMPLES = [
    ("actilife_z_stamps.csv", {"timezone": "America/New_York"}, {}),
    ("actilife_z_stamps.csv", {}, {}),
    ("actilife_z_stamps.csv", {"time": "timestamp", "value": "axis1"}, {}),
    ("actilife_date_order.csv", {}, {"date": "2024-03-05"}),
    ("actilife_no_banner.csv", {}, {}),
    ("actilife_cycle_period.csv", {}, {}),
    ("actilife_seconds_lost.csv", {}, {"shape": (2, 5760), "start": 1410}),
    ("epochs.agd", {}, {}),
    ("epochs.agd", {"value": "Steps"}, {"total": 1629}),
    ("actiwatch_plain.awd", {}, {}),
    ("actiwatch_plain.awd", {"value": "marker"}, {"total": 1}),
    ("actiwatch_light.awd", {}, {"total": 21575}),
    (
        "ggir_invalid_flag.csv",
        GGIR | {"nonwear": "invalidepoch"},
        {"observed": 150, "total": 17807},
    ),
    ("oxford_timeSeries.csv", {"time": "time", "value": "acc"}, OXFORD),
    ("oxford_timeSeries.csv", {}, OXFORD),
    ("ukb_90004.csv", {}, {"shape": (2, 17280), "observed": 720, "total": 21499.4, "start": 1410}),
    ("geneactiv_stamps.csv", {"time": "time", "value": "svm"}, {}),
    ("activpal_serial.csv", {"time": "Time", "value": "StepCount"}, {"total": 1629}),
]


@pytest.mark.parametrize("name, options, differences", SAMPLES)
def test_every_record_is_read_without_a_warning(name, options, differences):
    curves = read_curves(INPUTS / name, **options)
    assert facts(curves) == NIGHT | differences
    assert curves.subject.unique().tolist() == [Path(name).stem] and curves.covariates.empty


@pytest.mark.parametrize(
    "name, options, differences",
    [
        (
            "actiware_german.csv",
            {"time": ["Datum", "Zeit"], "value": "Aktivität"},
            {"observed": 177, "total": 21020, "start": 1321},
        ),
        ("actical_list.csv", {"time": ["Date", "Time"], "value": "Steps"}, {"total": 1629}),
        ("actical_list.csv", {"time": ["Date", "Time"], "value": "Activity Counts"}, {}),
    ],
)
def test_lists_with_other_columns(name, options, differences):
    with pytest.warns(FitWarning, match="vary within a curve"):
        assert facts(read_curves(INPUTS / name, **options)) == NIGHT | differences


def test_a_folder_of_three_devices_files(tmp_path):
    for name in ("epochs.agd", "actiwatch_plain.awd", "actilife_z_stamps.csv"):
        shutil.copy(INPUTS / name, tmp_path)
    values = read_curves(tmp_path).values.reshape(3, -1)
    np.testing.assert_array_equal(values, values[[1, 2, 0]])


def test_one_late_stamp_does_not_change_the_epoch():
    with pytest.warns(FitWarning, match="23:10:26 in line 72 .* 26 s off the beat of 60 s"):
        curves = read_curves(INPUTS / "one_late_stamp.csv", time="time", value="count")
    assert facts(curves) == NIGHT and np.nansum(curves.coarsen(30).values) == NIGHT["total"]


def test_fitabase_hours_with_the_date_split_off():
    curves = read_curves(INPUTS / "fitabase_wide_split_date.csv")
    plain = pd.read_csv(INPUTS / "fitabase_wide_split_date.csv").loc[:, "Steps00":]
    assert curves.subject.tolist() == [101, 101, 102, 102] and curves.values.sum() == 23285
    np.testing.assert_array_equal(curves.values, plain.to_numpy().reshape(4, 1440))


def test_wear_warns_of_a_name_that_means_the_opposite():
    with pytest.warns(FitWarning, match="'invalidepoch'.*opposite.*nonwear="):
        read_curves(INPUTS / "ggir_invalid_flag.csv", **GGIR, wear="invalidepoch")


def test_following_the_advice_on_events_keeps_every_step():
    options = {"time": "date", "value": "step"}
    with pytest.raises(InputError, match="events or counts to add up, give step=") as refusal:
        read_curves(INPUTS / "step_events.csv", **options)
    assert "remove" not in str(refusal.value)
    with pytest.warns(FitWarning, match="taken for events"):
        curves = read_curves(INPUTS / "step_events.csv", **options, step=1)
    assert curves.values.shape == (2, 1440) and curves.values.sum() == 135
    assert curves.values[0, 481] == 34 and curves.values[1, 465:467].tolist() == [24, 30]


def test_linked_mortality():
    table = read_table(INPUTS / "mortality_fixed_width.dat")
    assert (len(table), table["mortstat"].sum(), table["permth_int"].sum()) == (30, 5, 1788)
    assert table.iloc[3].tolist() == [900004, 1, 1, "002", 0, 0, 88, 87]
    assert table["SEQN"].dtype == np.int64 and table.iloc[1, 2:].isna().all()


def test_a_space_that_does_not_break_makes_no_new_category():
    counts = read_table(INPUTS / "subjects_nbsp.csv")["site"].value_counts()
    assert counts.to_dict() == {"North ward": 20, "South ward": 20}


def cox_on(name):
    noise, own = (
        np.random.default_rng(k).normal(size=s) for k, s in enumerate([(80, 12), (40, 1)])
    )
    curves = gmfpca.Curves(noise + own.repeat(2, 0), np.arange(1, 41).repeat(2))
    fit = gmfpca.mfpca(curves.join(read_table(INPUTS / name), on="id"), n_components=1)
    return gmfpca.score_cox(fit, "months", "died", "age + site", features="subject")


def test_a_cox_models_names_match_in_any_case():
    cox = cox_on("subjects_upper.csv")
    assert len(cox.table) == 3 and re.search(r"40 subjects.* 28 events", repr(cox))


def test_stray_text_in_the_follow_up_is_named():
    with (
        pytest.warns(FitWarning),
        pytest.raises(InputError, match=r"'unknown'.*\b18\b|\b18\b.*'unknown'"),
    ):
        cox_on("subjects_stray_text.csv")


def test_levels_are_averaged():
    options = {"time": "time", "value": "bpm", "step": 1}
    curves = read_curves(INPUTS / "heart_rate.csv", "id", **options, aggregate="mean")
    plain = pd.read_csv(INPUTS / "heart_rate.csv", parse_dates=["time"])
    means = plain["bpm"].groupby(60 * plain["time"].dt.hour + plain["time"].dt.minute).mean()
    np.testing.assert_allclose(curves.values, [means.reindex(range(1440))])
    with pytest.warns(FitWarning, match="aggregate='mean'"):
        read_curves(INPUTS / "heart_rate.csv", "id", **options)


def test_none_is_missing_among_numbers_only(tmp_path):
    curves = read_curves(INPUTS / "none_for_missing.csv", "id", time="time", value="steps")
    assert np.isfinite(curves.values).sum() == 64 and np.nansum(curves.values) == 1594
    path = tmp_path / "a.csv"
    path.write_text(
        "id,pain,age,t1,t2\nNone,None,None,None,None\n1,Mild,50.5,3,None\n2,None,60,4,5\n"
    )
    wide = read_curves(path, "id")
    assert wide.subject.tolist() == ["None", "1", "2"]
    assert wide.covariates["pain"].tolist() == ["None", "Mild", "None"]
    np.testing.assert_array_equal(wide.covariates["age"], [np.nan, 50.5, 60])
    np.testing.assert_array_equal(wide.values, [[np.nan] * 2, [3, np.nan], [4, 5]])
    pain = pd.Categorical(["None", "Mild"], ["None", "Mild"], ordered=True)
    frame = pd.DataFrame({"id": 1, "t": [0, 1], "y": pain})
    assert gmfpca.Curves.from_frame(frame, "id", time="t", value="y").values.tolist() == [[0, 1]]


@pytest.mark.parametrize("name, serial", [("a.awc", "V1"), ("a.AWC", "C1"), ("a.txt", "C1")])
def test_an_acticals_header_is_not_read_as_epochs(tmp_path, name, serial):
    lines = (INPUTS / "actiwatch_plain.awd").read_text().splitlines()
    lines[5:7] = [serial, "F", "170", "65", "0", "1", "0"]
    (tmp_path / name).write_text("\n".join(lines))
    for path in (tmp_path / name, tmp_path):
        with pytest.raises(InputError, match="export the epoch-by-epoch list as CSV"):
            read_curves(path)
