import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_excess as sx
from sm_excess.population import sheet
from tests.population.support import grid

FRAME = grid([70, 71], [2000, 2001], sex=["female", "male"])
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

RESAVED = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": FRAME.to_string(index=False),
    "no-break spaces": CLEAN.replace(",", "\u00a0"),
    "spaces after commas": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "exponents": FRAME.to_csv(index=False, float_format="%.6E"),
    "percentages": FRAME.assign(rate=FRAME["rate"].map("{:.3%}".format)).to_csv(index=False),
    "years as floats": FRAME.astype({"year": float, "age": float}).to_csv(index=False),
    "years with thousands": CLEAN.replace(",200", ',"2,00').replace(",7", '",7'),
    "row numbers": FRAME.to_csv(),
    "column order": FRAME.iloc[:, ::-1].to_csv(index=False),
    "capitals": f"{HEADER.upper()}\n{BODY}",
    "stata": f"sex,_year,_age,rate\n{BODY}",
    "title": f'Death rate by age year sex\n"Utopia, 2000,,,\n\n{CLEAN}',
    "sep line": f"sep=;\n{EUROPEAN}",
    "notes": f"{CLEAN}\nSource: an office, a year, a page, a table, a link\nEnd",
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing separators": f"{HEADER}\n" + BODY.replace("\n", ",,\n"),
    "joined files": CLEAN.replace("\nmale,2000,70", f"\n\ufeff{HEADER}\nmale,2000,70"),
}


def read(text, **options):
    content = text if isinstance(text, bytes) else text.encode()
    return sx.LifeTable.read_csv(io.BytesIO(content), **options)


def assert_is_the_table(table):
    assert_frame_equal(table.to_frame(), sx.LifeTable.from_frame(FRAME).to_frame(), rtol=1e-12)


@pytest.mark.parametrize("name", RESAVED)
def test_a_resaved_file_is_the_same_table(name):
    assert_is_the_table(read(RESAVED[name]))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850"]
)
def test_encodings(encoding):
    assert_is_the_table(read(f"Décès à Genève\n{EUROPEAN}".encode(encoding)))


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "popmort (2).CSV"
    path.write_text(CLEAN, encoding="utf-8-sig")
    assert_is_the_table(sx.LifeTable.read_csv(path))
    assert_is_the_table(sx.LifeTable.read_csv(str(path)))
    with path.open(encoding="utf-8") as file:
        assert_is_the_table(sx.LifeTable.read_csv(file))
        with pytest.raises(ValueError, match="already been read"):
            sx.LifeTable.read_csv(file)
    with pytest.raises(TypeError, match="path or an open file"):
        sx.LifeTable.read_csv(FRAME)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("label", ["Män", "Sør-Trøndelag", "Décès à Genève €"])
def test_labels_with_accents(label, encoding):
    table = read(f"area\tage\tmx\n{label}\t70\t0.1".encode(encoding), year=None)
    assert table.strata == {"area": [label]}


def test_another_code_page_can_be_named():
    text = CLEAN.replace("female", "féminin")
    assert read(text.encode("cp850"), encoding="cp850").strata == {"sex": ["féminin", "male"]}
    with pytest.raises(ValueError, match="not valid utf-8"):
        read(text.encode("cp850"), encoding="utf-8")


def test_columns_of_other_names_and_a_level_called_na():
    text = "Alter;Region;Tote;q\n70;NA;1.204;0,5\n70;EU;n/a;0,2"
    table = read(text, age="alter", year=None, death_prob="q", strata="Region")
    assert_allclose(table.hazard(70, None, region=["NA", "EU"]), np.log([2, 1.25]))
    with pytest.raises(TypeError, match="keyword.* 'sep'"):
        read(text, sep=";")


def test_a_number_that_reads_both_ways_needs_the_decimal_mark():
    text = "age;year;rate\n110;2000;1,234"
    with pytest.raises(ValueError, match="1,234.*decimal='.' or decimal=','"):
        read(text)
    assert read(text, decimal=",").hazard(110, 2000) == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04\x14", "Excel workbook"),
        (b"\x01\x02\x00\x03" * 9, "not text"),
        (BODY, "no header"),
        (HEADER, "no rows"),
        (f"title\n{CLEAN}male,2002,70,0,5", "line 11, saw 5.*decimal comma"),
        (f"title\n{CLEAN}male,2002,70,#DIV/0!", "'#DIV/0!' in line 11"),
        (EUROPEAN + "male;2002;70;0.5", "'0.5' in line 10.*decimal mark ','"),
        (CLEAN.replace(",", " ") + "2002 70 0.5", "too few cells in line 10"),
        (CLEAN.replace("sex", "age"), "more than one column called 'age'"),
        (CLEAN.replace("rate", "deaths"), "Counts of deaths are not rates"),
        (CLEAN.rsplit(",", 1)[0], "age 71, year 2001, sex 'male' is missing"),
    ],
)
def test_errors_name_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(sheet, "MOST_BYTES", len(CLEAN) - 1)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(CLEAN)


RATES = """\
Utopia, Death rates (period 1x1), \tLast modified: 03 May 2021;  Methods Protocol: v6 (2017)

  Year          Age             Female            Male           Total
  2000          109             0.610000        0.720000        0.630000
  2000          110+            1.500000               .        1.500000
"""


def life_table(sex, rate=0.61, kind="period"):
    return f"""\
Utopia, Total Population, Life tables ({kind} 5x5), {sex}\tLast modified: 03 May 2021

   Year          Age         mx       qx    ax      lx      dx      Lx       Tx     ex
2000-2004      105-109   {rate}  0.95000  1.50     100      95     160      164   1.64
2000-2004      110+      1.50000  1.00000  0.67       5       5       4        4   0.67
"""


def read_hmd(*texts):
    return sx.LifeTable.read_hmd(*map(io.StringIO, texts))


@pytest.mark.parametrize("separator", [None, ",", ";", "\t"])
def test_hmd_death_rates(separator):
    text = re.sub(r"(?<=\S)  +(?=\S)", separator, RATES) if separator else RATES
    expected = {"sex": ["female"] * 2 + ["male"] * 2, "age": [109, 110] * 2, "year": 2000}
    expected = pd.DataFrame(expected | {"rate": [0.61, 1.5, 0.72, 0.72]})
    assert_frame_equal(read_hmd(text).to_frame(), expected)


def test_hmd_life_tables_take_their_sex_from_the_title():
    texts = life_table("Males", 0.72), life_table("Females")
    for table in (read_hmd(*texts), sx.LifeTable.read_hmd([io.StringIO(t) for t in texts])):
        assert_allclose(table.hazard(107, 2004.9, sex=["female", "male"]), [0.61, 0.72])
    assert read_hmd(texts[0]).strata == {"sex": ["male"]}
    assert read_hmd(life_table("Total")).hazard(120, 2000) == 1.5


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([RATES.replace("Death rates", "Deaths")], "files of counts.*Utopia, Deaths"),
        ([RATES.replace("Death rates", "Exposure to risk")], "files of counts"),
        ([RATES.split("\n", 2)[2]], "no title line"),
        ([life_table("Males").split("\n", 2)[2]], "Females, Males or the Total"),
        ([life_table("Males", kind="cohort")], "year of birth"),
        ([life_table("Males"), RATES], "More than one of the files has rates for 'male'"),
        ([life_table("Males"), life_table("Total")], "or the one for both"),
        ([CLEAN], "use LifeTable.read_csv"),
    ],
)
def test_other_hmd_files_are_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        read_hmd(*texts)
