"""A text file as people save it gives the clean file's curves, or an error that says why not."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from gmfpca import FitWarning, InputError, read_curves, read_table
from gmfpca.data.reading.tables import text

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")

CLEAN = """id,day,town,age,t1,t2,t3
007,2020-01-13,Köln,50.5,1,0,2.5
007,2020-01-14,Köln,50.5,1200,,3
010,2020-01-13,Oslo,61,0,1,4
"""
HEADER, *BODY = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def numbered(corner):
    return "\n".join([corner + HEADER, *(f'"{k + 1}",{line}' for k, line in enumerate(BODY))])


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def assert_clean(curves):
    assert_array_equal(curves.values, [[1, 0, 2.5], [1200, nan, 3], [0, 1, 4]])
    assert curves.values.dtype == np.float64
    assert curves.subject.tolist() == ["007", "007", "010"]
    assert curves.visit.tolist() == ["2020-01-13", "2020-01-14", "2020-01-13"]
    assert curves.grid.tolist() == [1, 2, 3]
    assert curves.covariates.rename(columns=str.lower).to_dict("list") == {
        "town": ["Köln", "Köln", "Oslo"],
        "age": [50.5, 50.5, 61],
    }


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Activity, by day; 2020\n\n" + CLEAN,
    "padded title": "Activity,,,,,,\nExported:,2024-01-31,,,,,\n,,,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n010", "\n\n  \n,,,,,,\n010") + "\n\n",
    "stray spaces": CLEAN.replace(",", " , "),
    "capitals": CLEAN.replace(HEADER, HEADER.upper()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    **{f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", ".", "NaN")},
    "truth values": CLEAN.replace(",1,0,", ",TRUE,FALSE,").replace(",0,1,", ",False,true,"),
    "write.csv": numbered('"",'),
    "write.table": numbered(""),
    "day first": CLEAN.replace("2020-01-13", "13/01/2020").replace("2020-01-14", "14/01/2020"),
    "decomposed accent": CLEAN.replace("ö", "o\u0308", 1),
    "reversed": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("name", SAVED)
def test_same_result_as_the_clean_file(save, name):
    path = save(SAVED[name])
    assert_clean(read_curves(path, "id", " Day"))
    table = read_table(path).rename(columns=str.lower)
    assert sorted(table) == sorted(HEADER.split(","))
    assert table["t1"].tolist() == [1, 1200, 0] and table["id"][0] == "007"


def test_r_matrix_with_numbers_for_column_names(save):
    curves = read_curves(save('"0" "0.5" "1"\n"a" 1 2 3\n"b" 4 5 6\n'), "rownames")
    assert curves.subject.tolist() == ["a", "b"] and curves.grid.tolist() == [0, 0.5, 1]


def test_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("folder/data.csv", CLEAN)
    assert_clean(read_curves(tmp_path / "data.zip", "id", "day"))


def test_code_pages_are_reported_or_named(save):
    with pytest.warns(FitWarning, match="Windows-1252.*Köln"):
        assert_clean(read_curves(save(CLEAN.encode("cp1252")), "id", "day"))
    assert_clean(read_curves(save(CLEAN.encode("cp850")), "id", "day", encoding="cp850"))


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (CLEAN.replace("2.5", "#DIV/0!"), "'t3' has '#DIV/0!' in line 2"),
        ("Title\n\n" + CLEAN.replace(",4", ",inf"), "'t3' is infinite in line 6"),
        (CLEAN.replace("Köln", '"Kö\nln"').replace(",4", ",x"), "'x' in line 6"),
        (CLEAN.replace("2.5", "2,5"), "Line 2 has 8 fields but the header has 7"),
        (CLEAN.replace("Oslo", '"Oslo'), "line 4 .* never closed"),
        (CLEAN.replace("010", "NA"), "subject label .* missing in line 4"),
        (CLEAN.replace("-14", "-13"), "repeated, in line 2 of .* and line 3"),
        (CLEAN.replace("t3", "t2"), "Two columns are named 't2'"),
        (CLEAN.replace("id,", "ids,"), "did you mean 'ids'"),
        (CLEAN + "Total,all,,,1201,1,9.5\n", "looks like a summary"),
        (GERMAN.replace(";3\n", ";3.5\n"), "'3.5' in line 3.*decimal mark"),
        (CLEAN.replace("Köln", "Москва").encode("cp1251"), "encoding="),
        (CLEAN.encode().replace(b"Oslo", b"Troms\xf8"), "encoding="),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "check that it is complete"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        ("0.3,0.1,0.7\n0.2,0.9,0.4\n", "should name the columns"),
        ("id,day,t1,t2\na,1,,\n", "Every value is missing"),
    ],
)
def test_errors_name_the_place(save, content, message):
    with pytest.raises(InputError, match=message):
        read_curves(save(content), "id", "day")


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_that_may_be_thousands_needs_the_option(save, mark):
    path = save(f"id;t1;t2\na;980;1{mark}234\n")
    with pytest.raises(InputError, match=r"line 2.*decimal="):
        read_curves(path, "id")
    assert read_curves(path, "id", decimal=mark).values[0, 1] == 1.234
    assert read_curves(path, "id", decimal=".,".replace(mark, "")).values[0, 1] == 1234


def test_lists_and_labels_do_not_decide_the_decimal_mark(save):
    assert read_curves(save('id,drugs,t1,t2\na,"1,2",1.234,1\n'), "id").values[0, 0] == 1.234
    with pytest.raises(InputError, match="decimal="):
        read_curves(save("id;t1;t2\n1.1;1,234;1\n"), "id")


@pytest.mark.parametrize(
    "labels, expected",
    [
        (["7", "10"], [7, 10]),
        (["7.0", "10.0"], [7, 10]),
        (["7", "007"], None),
        (["1.1", "1.10"], None),
        (["1E3", "2E3"], None),
        (["None", "T"], None),
        (["9007199254740993", "9007199254740992"], [2**53 + 1, 2**53]),
    ],
)
def test_ids_are_never_merged_or_respelt(save, labels, expected):
    path = save("id,t1,t2\n" + "".join(f"{label},1,2\n" for label in labels))
    assert read_curves(path, "id").subject.tolist() == (expected or labels)


def test_short_rows_and_stray_text_are_reported(save):
    with pytest.warns(FitWarning, match="first line 4, have fewer fields"):
        assert np.isnan(read_curves(save(CLEAN[:-3]), "id").values[2, 2])
    with pytest.warns(FitWarning, match="'age' is read as text.*'>60'"):
        read_curves(save(CLEAN.replace("61", ">60")), "id")


def test_late_blocks_decide_types_as_much_as_the_first(save, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 2000)
    monkeypatch.setattr(text, "_HEAD_CHARACTERS", 100)
    lines = ["id;" + ";".join(f"t{k}" for k in range(30))]
    lines += [f"{k}" + f";{k}" * 30 for k in range(200)] + ["007" + ";0,1" * 29 + "; NA "]
    curves = read_curves(save("\n".join(lines)), "id")
    assert curves.subject[[7, -1]].tolist() == ["7", "007"]
    assert_array_equal(curves.values[-2:, -2:], [[199, 199], [0.1, nan]])
    with pytest.raises(InputError, match="'x' in line 202"):
        read_curves(save("\n".join(lines).replace("NA", "x")), "id")


@pytest.mark.parametrize("last, dtype", [("4", np.float32), ("0.1", float), ("16777217", float)])
def test_large_matrices_are_float32_only_where_exact(save, monkeypatch, last, dtype):
    monkeypatch.setattr("gmfpca.numerics.precision.NARROW_ABOVE", 8)
    values = read_curves(save(CLEAN.replace(",4", f",{last}")), "id").values
    assert values.dtype == dtype and float(values[2, 2]) == float(last)


def test_files_of_a_folder_are_subjects(save, tmp_path):
    save("day,t1,t2,t3\n1,1,2,3\n2,4,5,6\n", "01.csv")
    save(gzip.compress(b"DAY;t1;t2;t3\n1;7;8;9\n"), "p.2.csv.gz")
    save(b"\0", ".DS_Store")
    for paths in (tmp_path, str(tmp_path / "*.csv*"), sorted(tmp_path.glob("*.csv*"))):
        curves = read_curves(paths, visit="day")
        assert curves.subject.tolist() == ["01", "01", "p.2"]
        assert curves.table["day"].tolist() == [1, 2, 1]
        assert curves.values.ravel().tolist() == list(range(1, 10))


def test_files_with_a_subject_column_are_stacked(save):
    files = [save("id,Age,t1,t2,t3\n007,5,1,2,3\n", "a.csv"), save("id,age,t1,t2\n12,6,4,5\n")]
    with pytest.warns(FitWarning, match="2 of the 3 grid points"):
        curves = read_curves(files, "id")
    assert curves.subject.tolist() == ["007", "12"]
    assert curves.covariates.to_dict("list") == {"Age": [5, 6]}
    assert_array_equal(curves.values, [[1, 2, 3], [4, 5, nan]])


def test_files_that_do_not_belong_together(save, tmp_path):
    first = save("t1,t2,t3\n1,2,3\n", "a.csv")
    for other, message in [
        (save("t1,t3\n1,2\n", "b.csv"), "different grids"),
        (save("t1,t2,t3\n1,2,3\n", "a.txt"), "both be subject 'a'"),
        (first, "given twice"),
        (tmp_path / "absent.csv", "No file is found"),
    ]:
        with pytest.raises(InputError, match=message):
            read_curves([first, other])


@pytest.mark.parametrize(
    "option", ["encoding", "timezone", "decimal", "separator", "dayfirst"], ids=str
)
def test_bad_options_are_found_before_any_file_is_opened(option):
    with pytest.raises(InputError, match=f"{option}='nonsense'"):
        read_curves("absent.csv", **{option: "nonsense"})


@pytest.mark.parametrize("ending", ["\n", ""])
@pytest.mark.parametrize(
    ("label", "cell", "value", "plain"),
    [
        ("007", "9999999", 9999999, True),
        ('"a b"', "NA", nan, True),
        ("Köln", "", nan, True),
        ('"a,b"', "5", 5, False),
        ("x", "16777217", 16777217, False),
        ("x", "-3", -3, False),
        ("x", "2.5", 2.5, False),
        ("x", "NAN", nan, False),
        ("x", " 4", 4, False),
    ],
)
def test_a_large_table_of_counts_is_read_exactly(
    tmp_path, monkeypatch, label, cell, value, plain, ending
):
    counts = np.random.default_rng(0).integers(0, 20_000, (700, 100)).astype(float)
    rows = [[f"s{k}", "1", *(f"{x:.0f}" for x in row)] for k, row in enumerate(counts)]
    rows[-1][0], rows[-1][2], rows[-1][-1], counts[-1, [0, -1]] = label, cell, cell, value
    lines = [["id", "day", *(f"t{k}" for k in range(100))], *rows]
    (tmp_path / "a.csv").write_text("\n".join(map(",".join, lines)) + ending, encoding="utf-8")
    results, split = [], text.split_off_numbers

    def watched(*given):
        results.append(split(*given))
        return results[-1]

    monkeypatch.setattr(text, "split_off_numbers", watched)
    curves = read_curves(tmp_path / "a.csv", "id", "day")
    assert_array_equal(curves.values, counts)
    assert list(curves.subject[-2:]) == ["s698", label.strip('"')]
    assert [result is not None for result in results] == [plain]
