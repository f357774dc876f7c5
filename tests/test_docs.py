import re
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from docs import write_api

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run_and_print_no_failure(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed and "not converged" not in printed


def test_the_api_reference_is_up_to_date():
    assert write_api.PAGE.read_text("utf-8") == write_api.page(), "run python -m docs.write_api"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("source", ["ghrs", "gsl", "gelman_rubin", "suess_trumbo", "davison"])
def test_the_papers_scripts_run(source, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    import_module(f"experiments.papers.{source}").main()
    printed = capsys.readouterr().out
    assert "published" in printed and not re.search(r"\bnan\b", printed)
