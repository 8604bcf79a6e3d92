"""The examples of the first release's manual and tutorials still run, unchanged."""

import re
from pathlib import Path

import pytest
from matplotlib.figure import Figure

MANUAL = Path(__file__).with_name("manual.txt").read_text("utf-8")
PAGES = dict(re.findall(r"^# ==> (\S+)\n(.*?)(?=^# ==> |\Z)", MANUAL, re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # Rendering is matplotlib's work, and would take much of the time.
    monkeypatch.setattr(Figure, "savefig", lambda *args, **options: None)
    exec(compile(PAGES[page], page, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out
