"""The programs in the manuals and tutorials of earlier releases still run.

A page is stored again only if its program changed. A stored program is edited only by an upgrade
step of the changelog.
"""

import re
from pathlib import Path

import pytest

PAGE = re.compile(r"^# ==> (\S+)\n(.*?)(?=^# ==> |\Z)", re.DOTALL | re.MULTILINE)
PROGRAMS = {
    f"{manual.stem}/{page}": program
    for manual in sorted(Path(__file__).parent.glob("manual-*.txt"))
    for page, program in PAGE.findall(manual.read_text("utf-8"))
}


@pytest.mark.filterwarnings("ignore:The cure fraction is unknown")
@pytest.mark.parametrize("page", PROGRAMS)
def test_a_page_runs(page, as_a_program):
    if "distributed" in PROGRAMS[page]:
        pytest.importorskip("distributed")
    exec(compile(PROGRAMS[page], page, "exec"), {"__name__": "__main__"})
