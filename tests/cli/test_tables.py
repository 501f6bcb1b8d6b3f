import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sivi_numpyro.cli.tables import cells, read_table, write_table

CLEAN = "lon,tree cover,count,habitat\n-1.5,1234.5,3,forêt\n2.25,,0,open land\n3.125,0.5,12,forêt\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "lon": [-1.5, 2.25, 3.125],
        "tree cover": [1234.5, np.nan, 0.5],
        "count": [3, 0, 12],
        "habitat": pd.Series(["forêt", "open land", "forêt"], dtype=object),
    }
)
NAMES = list(EXPECTED)


@pytest.fixture
def read(tmp_path):
    def read(content, columns=NAMES, **options):
        path = tmp_path / "survey.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, **options)

    return read


def assert_expected(frame):
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), EXPECTED)


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "title": "Count of birds, by habitat, in the north, in May, 2009\n\n" + CLEAN,
    "units": CLEAN.replace("\n", "\n°E,%,1,\n", 1),
    "units in brackets": EUROPEAN.replace("\n", "\n[deg];(m2/ha);-;class\n", 1),
    "units and statistics": CLEAN.replace("\n", "\ndeg,1/km2,birds,\nSmp,Avg,Tot,Smp\n", 1),
    "separator hint": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "comment": CLEAN + "# checked\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "header case": CLEAN.replace("lon,tree cover", "LON,Tree_Cover"),
    "decomposed accent": CLEAN.replace("ê", "e\u0302", 1),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
    **{f"missing {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "NULL", ".", "#DIV/0!")},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them_read_like_the_clean_one(read, name):
    assert_expected(read(SAME[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CLEAN.splitlines()[0], "no rows"),
        ("1,2\n3,4\n", "no header"),
        (CLEAN.replace("count", "cuont"), "no column 'count'; did you mean 'cuont'"),
        (CLEAN.replace("lon,tree cover", "Lon,LON"), "could mean 'Lon'"),
        (CLEAN.replace("2.25", "about 2"), "'about 2' in column 'lon' on line 3"),
        (CLEAN.replace("2.25", '"2,25"'), "'2,25' in column 'lon' on line 3"),
        (CLEAN.replace("5,", "5 m,"), "'-1.5 m' in column 'lon' on line 2"),
        (CLEAN.replace("2.25", "2,25"), "line 3 has 5 fields"),
        (CLEAN[:-7], "line 4 has 3 fields"),
        (CLEAN.replace("open", '"open'), "quote on line 3 is never closed"),
        (CLEAN + "Total,1235,15,\n", "summary row"),
        ("lon;tree cover;count;habitat\n1;1.234;3;a\n", "--decimal"),
        (CLEAN.replace("forêt", "тайга").encode("cp1251"), "line 2 is not UTF-8.*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (b"PAR1 and no more", "cut short"),
        (b"PK\x03\x04 and no more", "damaged workbook"),
        (b"\x89HDF\r\n\x1a\n\0\0\0", "not a text table"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_doubtful_files_get_one_line_that_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=f"survey.csv: .*{message}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_code_pages(read):
    with pytest.warns(UserWarning, match="Windows-1252; if 'forêt' on line 2"):
        assert_expected(read(CLEAN.encode("cp1252")))
    russian = "высота,зона\n1,тайга\n".encode("cp1251")
    assert read(russian, ["зона"])["зона"].tolist() == ["тайга"]
    assert read(b"a,b\n1,\xb3\xb9ka\n", ["b"], encoding="cp1250")["b"].tolist() == ["łąka"]


def test_other_columns_or_an_option_settle_the_decimal_mark(read):
    assert read("a;b\n1.234;0,5\n", ["a"])["a"].item() == 1234
    assert read("a;b\n1.234;0.5\n", ["a"])["a"].item() == 1.234
    assert read("a;b\n1,234;1\n", ["a"], decimal=",")["a"].item() == 1.234
    assert read("a,b\n1.234,1\n", ["a"])["a"].item() == 1.234


def test_labels_stay_text_and_unused_columns_cause_no_error(read):
    content = "id,plot,x,note,seen\n007,1,1.5,<3,TRUE\n008,2b,2.5,4,false\n"
    frame = read(content, ["plot", "x", "seen"], either=["plot"], keep_others=True)
    assert frame.to_dict("list") == {
        "id": ["007", "008"],
        "plot": ["1", "2b"],
        "x": [1.5, 2.5],
        "note": ["<3", "4"],
        "seen": [1, 0],
    }
    assert frame.index.tolist() == [2, 3]
    assert read(content, ["id"], labels=["id"])["id"].tolist() == ["007", "008"]


def test_likely_slips_are_pointed_out(read):
    with pytest.warns(UserWarning, match="both 'Forêt' and 'forêt'"):
        read(CLEAN.replace("forêt", "Forêt", 1))
    with pytest.warns(UserWarning, match="'-9999.0' in column 'tree cover' on line 3"):
        read(CLEAN.replace(",,", ",-9999,"))


def test_the_size_limits_hold_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(gzip.compress(CLEAN.encode() + b"\n" * 1000))
    monkeypatch.setattr(cells, "MAX_CELLS", 11)
    with pytest.raises(ValueError, match="limit of 11 cells"):
        read(CLEAN)


def test_the_sheet_with_the_columns_is_found(tmp_path):
    path = tmp_path / "survey.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["notes"]}).to_excel(book, sheet_name="Notes")
        EXPECTED.to_excel(book, sheet_name="May", startrow=2, startcol=1, index=False)
    assert_expected(read_table(path, NAMES))
    with pd.ExcelWriter(path, mode="a") as book:
        EXPECTED[:1].to_excel(book, sheet_name="June")
    with pytest.raises(ValueError, match="--sheet"):
        read_table(path, NAMES)
    assert len(read_table(path, NAMES, sheet="June")) == 1


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".CSV.gz", ".parquet", ".xlsx"])
def test_what_is_written_reads_back(tmp_path, suffix):
    write_table(EXPECTED, tmp_path / f"out{suffix}")
    assert_expected(read_table(tmp_path / f"out{suffix}", NAMES))
    assert_expected(read_table(tmp_path / f"out{suffix}", ["habitat"], keep_others=True))


def test_text_never_becomes_a_formula(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", " @SUM(A1)", "-2+3", "a;=1", "plain"], "x": -1.5})
    write_table(frame, tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines == ["'=name,x", "'=1+1,-1.5", "' @SUM(A1),-1.5", "'-2+3,-1.5", "a;'=1,-1.5", "plain,-1.5"]
    write_table(frame, tmp_path / "out.xlsx")
    column = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in column] == [
        (text, "s") for text in ["=name", *frame["=name"]]
    ]


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from([",.", ";,", "\t."]))
def test_every_float_is_read_exactly(tmp_path_factory, numbers, marks):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    pd.DataFrame({"a": numbers, "b": 0.5}).to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    assert read_table(path, ["a"])["a"].tolist() == numbers


def test_whole_numbers_are_the_same_label_however_they_were_saved(read):
    plots = read("plot,x\n7.0,1\n7,2\nNA,3\n", ["plot"], labels=["plot"])["plot"]
    assert plots.fillna("missing").tolist() == ["7", "7", "missing"]


def test_units_are_found_in_columns_that_the_model_does_not_use(read):
    assert read("count,depth,area\n-,m,ha\n3,1.5,2\n4,2,2\n", ["count"])["count"].tolist() == [3, 4]


def test_a_row_of_dashes_under_the_header_holds_the_units_of_pure_numbers(read):
    assert read("id,count,share\n,-,-\n1,3,0.5\n2,4,0.2\n", ["count"])["count"].tolist() == [3, 4]


def test_a_first_row_of_data_is_not_taken_for_units_in_silence(read):
    with pytest.warns(UserWarning, match="skipped line 2, taking 'trace' for a unit"):
        assert len(read("site,zinc\na,trace\nb,2\nc,3\n", ["zinc"])) == 2
    for first in ("7,trace", "a,<0.5"):
        with pytest.raises(ValueError, match="on line 2 is not a plain number"):
            read(f"site,zinc\n{first}\n8,2\n9,3\n", ["zinc"])
    assert len(read("site,zinc\na,NA\nb,2\nc,3\n", ["zinc"])) == 3
