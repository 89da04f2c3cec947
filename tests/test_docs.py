"""The README, the docs, the docstrings and the examples run, and print what they say that they print."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import robustlm
import robustlm.sklearn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def comparable(text):
    """Iteration counts can differ by one from one BLAS to another."""
    return re.sub(r"Iterations: +\d+", "", text).split()


def run(*arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.may_warn("influential_rows")
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, printed in BLOCK.findall(page.read_text("utf-8")):
        if "marginaleffects" in code:
            pytest.importorskip("marginaleffects")
        exec(code, names)
        assert comparable(capsys.readouterr().out) == comparable(printed)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in path.read_text("utf-8").lower().replace("-", " ")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_have_a_heading_and_even_rows(page):
    for table in re.findall(r"(?m)(?:^\|.*\n)+", page.read_text("utf-8")):
        rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in table.splitlines()]
        assert len(rows) > 2 and {cell.strip() for cell in rows[1]} == {"---"}, table
        assert {len(row) for row in rows} == {len(rows[0])}, table


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    modules = [robustlm, robustlm.norms, robustlm.scale, robustlm.leverage, robustlm.robust_cov, robustlm.sklearn]
    assert [name for module in modules for name in module.__all__ if name not in text] == []


RESULTS = ["results", "results._estimates", "results._hypotheses", "results._prediction", "results._reporting"]


@pytest.mark.parametrize("module", ["model", *RESULTS, "many_results", "norms", "leverage", "robust_cov", "sklearn"])
def test_docstring_examples(module):
    """The examples of a method may use the names that those of its class have made."""
    runner, names = doctest.DocTestRunner(), {}
    for examples in doctest.DocTestFinder().find(importlib.import_module(f"robustlm.{module}"), globs={}):
        examples.globs = names
        runner.run(examples, clear_globs=False)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("quickstart.py", "bad leverage"),
        ("side_by_side.py", "Schweppe"),
        ("simulation.py 3", "| 40 equal clusters | 200 | CR3 |"),
        ("benchmarks/run.py threads --rows 3000", "the floor"),
    ],
)
def test_examples(command, expected):
    assert expected in run(*f"examples/{command}".split())


def test_the_table_of_slopes_is_the_examples():
    page = (ROOT / "docs" / "choosing.md").read_text("utf-8").replace("−", "-")
    for line in run("examples/high_breakdown.py").splitlines()[2:]:
        assert "| " + " | ".join(line.split()) + " |" in page


def test_the_figures_can_be_redrawn(tmp_path):
    run("examples/figures.py", tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"diagnostics.png", "rolling.png", "scatter.png"}
