"""`LifeTable.read`: Stata, Excel, archives, and picking years."""

import gzip
import io
import sys
import zipfile

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_excess as sx
from sm_excess.population import sheet
from tests.population.support import grid
from tests.population.test_files import RATES, life_table
from tests.support import outside_path

FRAME = grid([70, 71], [2000, 2001, 2002], sex=["female", "male"])
CSV = FRAME.to_csv(index=False).encode()


def stata(version=114):
    file = io.BytesIO()
    frame = FRAME.astype({"sex": "category"})
    frame = frame.rename(columns={"age": "_age", "year": "_year", "sex": "Sex"})
    frame.to_stata(file, write_index=False, version=version)
    return file.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    file = io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def rows_of(frame):
    return [list(frame), *frame.to_numpy().tolist()]


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def read(data, **options):
    return sx.LifeTable.read(io.BytesIO(data), **options)


def assert_is(table, frame=FRAME):
    assert_frame_equal(table.to_frame(), sx.LifeTable.from_frame(frame).to_frame())


FORMATS = {
    "text": lambda: CSV,
    "stata 114": stata,
    "stata 117": lambda: stata(117),
    "stata 118": lambda: stata(118),
    "excel": lambda: workbook(
        About=[["Death rate by age"], ["age", "in years"]],
        Rates=[["Utopia,\n2000"], [], *rows_of(FRAME), [], ["Source:", 2021]],
    ),
}
PACKINGS = {
    "plain": lambda data: data,
    "gzip": gzip.compress,
    "zip": lambda data: zipped(
        {"t/": "", "t/table": data, "__MACOSX/t/._table": b"\0", "README": "Hi", "a.pdf": b"%\0"}
    ),
}


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("kind", FORMATS)
def test_the_format_is_found_from_the_content(kind, packing, tmp_path):
    path = tmp_path / "popmort.csv"
    path.write_bytes(PACKINGS[packing](FORMATS[kind]()))
    assert_is(sx.LifeTable.read(path))
    assert_is(sx.LifeTable.read(path, years=(2001, 2002)), FRAME.query("year > 2000"))


@pytest.mark.parametrize("version", [114, 118])
def test_read_csv_names_a_stata_file(version):
    with pytest.raises(ValueError, match="is a Stata data set, not text.*LifeTable.read"):
        sx.LifeTable.read_csv(io.BytesIO(stata(version)))


def test_several_tables_need_a_choice():
    other = FRAME.assign(rate=0.5)
    archive = zipped({"a/one.csv": CSV, "a/two.csv": other.to_csv(index=False)})
    with pytest.raises(ValueError, match="'a/one.csv', 'a/two.csv'.*member="):
        read(archive)
    assert_is(read(archive, member="two.csv"), other)
    with pytest.raises(ValueError, match="no member 'three.csv'"):
        read(archive, member="three.csv")
    with pytest.raises(ValueError, match="read together"):
        sx.LifeTable.read(io.BytesIO(CSV), io.BytesIO(CSV))
    book = workbook(One=rows_of(FRAME), Two=rows_of(other))
    with pytest.raises(ValueError, match="'One', 'Two'.*sheet="):
        read(book)
    assert_is(read(book, sheet="Two"), other)
    with pytest.raises(ValueError, match="no sheet 'Three'"):
        read(book, sheet="Three")


def test_an_error_in_a_worksheet_gives_its_row():
    book = workbook(Rates=[[], ["age", "year", "mx"], [70, 2000, 0.1], [71, 2000, "high"]])
    with pytest.raises(ValueError, match=r"\(sheet 'Rates'\) has 'high' in line 4"):
        read(book)


def test_a_workbook_with_a_sheet_for_each_period():
    def sheet(rate):
        header = ["age", "mx", None, "age", "mx"]
        return [["Males", None, None, "Females"], header, [70, 2 * rate, None, 70, rate]]

    book = workbook(Notes=[["Utopia"]], **{"2017-2019": sheet(0.02), "2016-2018": sheet(0.01)})
    found = read(book).hazard(70, [[2017], [2018]], sex=["female", "male"])
    assert_allclose(found, [[0.01, 0.02], [0.02, 0.04]])
    assert read(book, sheet="2016-2018").hazard(70, 2016, sex="male") == 0.02
    assert read(book, sheet="2016-2018", year=None).hazard(70, None, sex="male") == 0.02


@pytest.mark.parametrize(
    ("value", "shown_as", "rate"),
    [(0.02, "0.0%", 0.02), (0.02, "General", 0.0002), (2, '0.0"%"', 0.02), (2, "0.0\\%", 0.02)],
)
def test_percentages_under_a_percent_heading_are_divided_once(value, shown_as, rate):
    book, file = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for row in [[], [None, "age", "mx"], [None, None, "%"], [None, 70, value]]:
        book.active.append(row)
    book.active["C4"].number_format = shown_as
    book.save(file)
    assert read(file.getvalue(), year=None).hazard(70, None) == pytest.approx(rate)


def test_a_missing_excel_reader_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="Excel workbook.*openpyxl"):
        read(zipped({"xl/workbook.xml": "<workbook/>"}))


def test_hmd_files_are_recognised():
    assert read(RATES.encode()).hazard(109, 2000, sex="male") == 0.72
    males, females = life_table("Males", 0.72), life_table("Females")
    country = zipped({"UTO/Mx_1x1.txt": RATES, "UTO/Deaths.txt": RATES.replace(" rates", "s")})
    for table in (
        read(country),
        read(zipped({"m.txt": males, "f.txt": females})),
        sx.LifeTable.read(io.StringIO(males), io.StringIO(females)),
    ):
        assert_allclose(table.hazard(109, 2000, sex=["female", "male"]), [0.61, 0.72])
    with pytest.raises(ValueError, match="files of counts"):
        read(country, member="Deaths.txt")
    with pytest.raises(ValueError, match="year of birth"):
        read(life_table("Males", kind="cohort").encode())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (gzip.compress(CSV)[:-20], {}, "archive that cannot be opened"),
        (zipped({"a": CSV})[:-20], {}, "archive that cannot be opened"),
        (zipped({"a": "Hi", "b": "Bye"}), {}, "no table with a column 'age' in any member"),
        (zipped({"a": zipped({"b": CSV})}), {}, "Unpack it first"),
        (stata(118)[:200], {}, "cannot be read as a Stata data set"),
        (CSV, {"sheet": "One"}, "not an Excel workbook"),
        (CSV, {"member": "one"}, "not a zip archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        read(data, **options)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda data: zipped({"a": data[:6000], "b": data[6000:]}),
        lambda data: zipped({"xl/workbook.xml": data}),
    ],
)
def test_the_size_limit_holds_for_what_an_archive_expands_to(pack, monkeypatch):
    monkeypatch.setattr(sheet, "MOST_BYTES", 10_000)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(pack(CSV + b"\n" * 10_000))


@pytest.mark.parametrize(
    ("years", "kept"),
    [(2001, [2001]), (range(1990, 2002), [2000, 2001]), ([2002, 2000], [2000, 2001, 2002])],
)
def test_picking_years(years, kept):
    assert_is(read(CSV, years=years), FRAME[FRAME["year"].isin(kept)])


def test_picked_years_keep_their_bands_and_leave_faults_elsewhere_behind():
    text = b"age,year,mx\n70,1970,-1\n70,1990,0.1\n70,1995,0.2\n70,2000,0.3"
    assert read(text, years=1997).cumulative_hazard(70, 1999, 1) == pytest.approx(0.2)


@pytest.mark.parametrize("years", [[], "2000", [2000, 2002, 2004], 2000.5])
def test_years_must_be_a_span(years):
    with pytest.raises(ValueError, match="years must be one year"):
        read(CSV, years=years)


def test_years_that_the_table_lacks():
    with pytest.raises(ValueError, match="asks for 1980-1990, but the life table covers 2000-2002"):
        read(CSV, years=(1980, 1990))
    with pytest.raises(ValueError, match="without years"):
        read(b"age,mx\n70,0.1", year=None, years=2000)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_frames_of_other_libraries(library):
    arrow = pytest.importorskip("pyarrow").table(FRAME.to_dict("list"))
    frame = pytest.importorskip("polars").from_arrow(arrow) if library == "polars" else arrow
    assert_is(sx.LifeTable.from_frame(frame))


def test_a_real_stata_file_is_the_table_of_its_csv():
    table = sx.LifeTable.read(outside_path("files/popmort.dta"))
    expected = sx.LifeTable.from_frame(pd.read_csv(outside_path("finland_life_table.csv")))
    assert_frame_equal(table.to_frame(), expected.to_frame(), rtol=1e-6)
