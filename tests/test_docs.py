"""The manual's code runs, and the README and the worked analyses show what it prints."""

import doctest
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import distreg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), variables)
    plt.close("all")
    if page.name in ("README.md", "dose-response.md", "tariff.md", "trends.md", "joinpoints.md"):
        assert capsys.readouterr().out == blocks(page, "text")[0]


def test_quickstart(capsys):
    results = runpy.run_path(str(ROOT / "examples" / "quickstart.py"))["results"]
    assert results.params["health[T.good]"] == 0
    assert results.constraint_table.active.tolist() == [True, False]
    assert "\ninf " in capsys.readouterr().out


@pytest.mark.parametrize("name", sorted(set(distreg.__all__) - {"links"}))
def test_public_names_are_documented(name):
    item = getattr(distreg, name)
    assert item.__doc__
    assert f"::: distreg.{name}\n" in (ROOT / "docs" / "api.md").read_text("utf-8")
    for example in doctest.DocTestFinder(recurse=False).find(item, name):
        assert doctest.DocTestRunner().run(example).failed == 0
