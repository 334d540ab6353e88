"""Whatever is written comes back, and whatever is damaged gets an InputError."""

import contextlib
import csv
import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from gmfpca import Curves, FitWarning, InputError, read_curves
from tests.helpers import devices

quick = settings(derandomize=True, database=None, deadline=None, max_examples=50)
cells = st.floats(allow_infinity=False) | st.integers(0, 40_000).map(float)
matrices = arrays(float, st.tuples(st.integers(1, 4), st.sampled_from([2, 5, 30])), elements=cells)
observed = matrices.filter(lambda values: not np.isnan(values).all())
labels = st.text("ab0 ,;\"'é\t", max_size=5).map(lambda text: f"p{text}q")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "data.csv"


@quick
@given(
    values=observed,
    label=labels,
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    missing=st.sampled_from(["", "NA", "."]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Study 1\n\n"]),
)
def test_wide_text_comes_back_to_the_bit(
    path, values, label, marks, encoding, missing, quoting, title
):
    subject = [f"{label}{k}" for k in range(len(values))]
    with path.open("w", encoding=encoding, newline="") as stream:
        stream.write(title)
        writer = csv.writer(stream, delimiter=marks[0], quoting=quoting)
        writer.writerow(["id", *(f"t{k}" for k in range(values.shape[1]))])
        for name, row in zip(subject, values.tolist(), strict=True):
            spelt = [repr(cell).replace(".", marks[1]).replace("nan", missing) for cell in row]
            writer.writerow([name, *spelt])
    curves = read_curves(path, "id")
    assert_array_equal(curves.values, values)
    assert curves.subject.tolist() == subject


@quick
@given(values=observed, seed=st.integers(0, 99))
def test_long_rows_in_any_order_give_the_wide_matrix(values, seed):
    row, point = np.indices(values.shape).reshape(2, -1)
    frame = pd.DataFrame({"id": row // 2, "day": row % 2, "s": point / 3, "y": values.ravel()})
    shuffled = frame.sample(frac=1, random_state=seed)
    curves = Curves.from_frame(shuffled, "id", "day", time="s", value="y")
    assert_array_equal(curves.values, values[2 * curves.subject + curves.visit])


@pytest.mark.filterwarnings("ignore:The timestamps are irregular")
@quick
@given(
    epoch=st.sampled_from([1, 10, 15, 60, 300, 3600]),
    start=st.integers(0, 10**7),
    slots=st.sets(st.integers(2, 3000), max_size=20),
)
def test_every_timestamp_lands_at_its_own_time(epoch, start, slots):
    seconds = np.array([0, 1, *slots]) * epoch + start // epoch * epoch
    stamps = pd.Timestamp("2023-12-25") + pd.to_timedelta(seconds, "s")
    frame = pd.DataFrame({"id": 1, "at": stamps.strftime("%Y-%m-%d %I:%M:%S %p"), "y": seconds})
    curves = Curves.from_frame(frame, "id", time="at", value="y")
    row, point = np.nonzero(~np.isnan(curves.values))
    days = (curves.visit - pd.Timestamp("2023-12-25")).days.to_numpy()
    assert_array_equal(curves.values[row, point], np.sort(seconds))
    assert_array_equal(np.round(days[row] * 86400 + curves.grid[point] * 60), np.sort(seconds))


def stamped_table(write):
    def writer(path, counts, start, epoch):
        frame = pd.DataFrame({"stamp": devices.stamps_of(counts, start, epoch), "y": counts})
        write(frame, path)

    return writer


WRITERS = {
    **{name: getattr(devices, name) for name in ("actilife", "agd", "awd", "biobank", "oxford")},
    **{name: getattr(devices, name) for name in ("fitabase", "actilife_without_seconds")},
    "t.xpt": stamped_table(pyreadstat.write_xport),
    "t.sav": stamped_table(pyreadstat.write_sav),
    "t.dta": stamped_table(lambda frame, path: frame.to_stata(path, write_index=False)),
    "t.parquet": stamped_table(pd.DataFrame.to_parquet),
    "t.xlsx": stamped_table(lambda frame, path: frame.to_excel(path, index=False)),
}


def placed(curves):
    """Return the time and the value of each observed cell."""
    row, point = np.nonzero(~np.isnan(curves.values))
    seconds = pd.to_timedelta(np.round(curves.grid[point] * 60), "s")
    return list(zip(curves.visit[row] + seconds, curves.values[row, point], strict=True))


@pytest.mark.parametrize("name", WRITERS)
@settings(quick, max_examples=12)
@given(
    counts=st.lists(st.integers(0, 32_767), min_size=32, max_size=60),
    day=st.dates(dt.date(2003, 1, 1), dt.date(2040, 1, 1)),
    before_midnight=st.integers(0, 90),
    epoch=st.sampled_from(list(devices.AWD_CODES)),
)
def test_every_reader_keeps_each_value_and_time(path, name, counts, day, before_midnight, epoch):
    start = pd.Timestamp(day) - pd.Timedelta(before_midnight * epoch, "s")
    WRITERS[name](path.with_name(name), counts, start, epoch)
    roles = {"time": "stamp", "value": "y"} if name.startswith("t.") else {}
    expected = zip(devices.stamps_of(counts, start, epoch), counts, strict=True)
    assert placed(read_curves(path.with_name(name), **roles)) == list(expected)


@pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
@settings(quick, max_examples=100)
@given(
    epoch=st.sampled_from([15, 60, 300]),
    slots=st.sets(st.integers(0, 40), min_size=2),
    slips=st.dictionaries(st.integers(0, 40), st.integers(-200, 200), max_size=3),
)
def test_stray_stamps_lose_no_record_and_move_none_far(epoch, slots, slips):
    seconds = [slot * epoch + slips.get(slot, 0) for slot in slots]
    stamps = pd.Timestamp("2024-01-12") + pd.to_timedelta(seconds, "s")
    frame = pd.DataFrame({"id": 1, "at": stamps, "y": range(len(stamps))})
    with contextlib.suppress(InputError):
        curves = Curves.from_frame(frame, "id", time="at", value="y")
        cells, step = placed(curves), pd.Timedelta(np.diff(curves.grid)[0], "min")
        assert sorted(value for _, value in cells) == list(range(len(stamps)))
        assert all(abs(time - stamps[int(value)]) < 2 * step for time, value in cells)


@settings(quick, max_examples=20)
@given(start=st.integers(1, 1439), beyond=st.integers(1, 2000), seed=st.integers(0, 99))
def test_paxmin_finds_the_time_of_day_in_any_order(start, beyond, seed):
    values = np.arange(start, 1440 + beyond)
    frame = devices.paxmin(7, start, values).sample(frac=1, random_state=seed)
    cells = Curves.from_frame(frame, "SEQN").values.ravel()
    assert_array_equal(np.flatnonzero(~np.isnan(cells)), values)
    assert_array_equal(cells[values], values)


SAMPLES = [
    (b"id,day,t1,t2\n007,1,0,2.5\n8,2,NA,1\n", {"subject": "id", "visit": "day"}),
    (b"id;s;y\na;0,5;1\na;1;2\nb;1;3\n", {"subject": "id", "time": "s", "value": "y"}),
    (b"ActivityMinute,Steps\n1/13/2017 1:00:00 AM,0\n1/13/2017 1:01:00 AM,7\n", {}),
    (
        b"--- Created By ActiGraph ---\nStart Time 09:00:00\nStart Date 8/26/2013\n"
        b"Epoch Period (hh:mm:ss) 00:01:00\nMode = 1\n----------\n1,2\n3,4\n",
        {},
    ),
    (b"p\n15-Mar-2024\n22:00\n 4 \n50\nL01\nF\n311 , 0\n118 , 88 M\n120 , 85\n", {}),
    (
        b"acceleration (mg) - 2024-03-15 23:30:00 - 2024-03-15 23:30:10 - sampleRate = 5 seconds,"
        b"imputed\n18.3,0\n,1\n35.9,0\n",
        {},
    ),
    (b"time,acc\n2024-03-15 22:00:20.25+0000 [Europe/London],1\n2024-03-15 22:00:50.25Z,2\n", {}),
    (b"SEQN,PAXDAYM,PAXSSNMP,PAXMTSM\n1,1,0,2.5\n1,2,4800,0\n1,2,9600,-0.01\n", {}),
    (b"t,n\n08:01,1\n08:01,2\n08:09,4\n", {"time": "t", "value": "n", "step": 2}),
]


@settings(quick, max_examples=300)
@given(
    sample=st.sampled_from(SAMPLES),
    edits=st.lists(
        st.tuples(
            st.integers(0, 150),
            st.integers(0, 12),
            st.lists(st.sampled_from(list(b'\n\r\t ,;."-:/09eZ\xff\0')), max_size=3).map(bytes),
        ),
        min_size=1,
        max_size=3,
    ),
)
@pytest.mark.slow
def test_damaged_files_give_curves_or_an_input_error(path, sample, edits):
    content, options = sample
    for at, length, insertion in edits:
        at %= len(content) + 1
        content = content[:at] + insertion + content[at + length :]
    path.write_bytes(content)
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", FitWarning)
        assert np.isfinite(read_curves(path, **options).values).any()
