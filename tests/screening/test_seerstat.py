import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sm_excess as sx

CLEAN = """\
"Page type","Stage, made up","Summary Interval","N","Median Cause-Spec","Cause-Spec","SE Cause-Spec"
Survival Summary Page,I,132 mo,12500, ,91.250,0.125
Survival Summary Page,NA,132 mo,40,51.00,0.875,0.750
Survival Summary Page,Blank(s),132 mo,0, , ,
"""
EXPECTED = pd.DataFrame(
    {
        "stage": ["I", "NA", "Blank(s)"],
        "interval": 11.0,
        "cases": [12500, 40, 0],
        "survival": [0.9125, 0.00875, np.nan],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(text, encoding="utf-8", **options):
    return sx.read_seerstat(io.BytesIO(text.encode(encoding)), **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("12500", '"12,500"'),
        CLEAN.replace("91.250", "91.25%").replace("0.875", "0.875%"),
        CLEAN.replace("132 mo", "11 yr").replace(",0, , ,", ",0,+,+,+"),
        CLEAN.replace("Cause-Spec", "RELATIVE"),
        f"Survival by stage\n\n{CLEAN}\n+ The statistic could not be calculated.\n",
        EUROPEAN,
        EUROPEAN.replace("12500", "12.500"),
    ],
)
def test_a_resaved_export_is_the_same_table(text, encoding):
    assert_frame_equal(read(text, encoding), EXPECTED)


def test_values_below_one_must_say_what_they_are():
    text = "Stage,Summary Interval,N,Relative\n1,6 mo,10,0.5"
    with pytest.raises(ValueError, match="percent=False or percent=True"):
        read(text)
    assert read(text, percent=False).iloc[0].tolist() == ["1", 0.5, 10, 0.5]
    assert read(text, percent=True)["survival"].item() == 0.005


def test_choosing_among_variables_and_statistics():
    text = "Sex,Stage,Summary Interval,N,Observed,Relative\nM,I,5 yr,9,50,60\nF,II,5 yr,8,30,40"
    with pytest.raises(ValueError, match=r"\['Sex', 'Stage'\].*stage="):
        read(text)
    frame = read(text, stage="stage")
    assert frame.columns.tolist() == ["stage", "Sex", "interval", "cases", "survival"]
    assert frame.iloc[0].tolist() == ["I", "M", 5, 9, 0.6]
    assert read(text, stage="Stage", survival="Observed")["survival"].tolist() == [0.5, 0.3]
    assert read(text.replace("F,", "M,"))["stage"].tolist() == ["I", "II"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("132 mo", "11", "'11' in line 2.*such as '60 mo'"),
        ("91.250", "912.50", "'912.50' in line 2.*from 0 to 100"),
        ("12500", "12.5", "'12.5' in line 2.*counts"),
        ("91.250", "high", "'high' in line 2"),
        ('"N"', '"Observed N"', "no column 'N'"),
        ("Cause-Spec", "Observed", "survival="),
    ],
)
def test_errors_name_the_cause(old, new, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN.replace(old, new))
