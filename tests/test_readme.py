import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib
import pytest

import torchpart as tp
from torchpart.registry import REGISTERED

PYTHON = re.compile(r"```python\n(.*?)```", re.DOTALL)
ROOT = Path(__file__).parents[1]


def test_the_readmes_python_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for code in PYTHON.findall((ROOT / "README.md").read_text(encoding="utf-8")):
        exec(code, {})
    assert "groups: 3 clusters" in capsys.readouterr().out and Path("runs/first/summary.json").exists()


@pytest.mark.parametrize("page", ["index", pytest.param("tutorial", marks=pytest.mark.thorough), "pyro", "priors"])
def test_the_docs_python_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec(
        "\n".join(PYTHON.findall((ROOT / f"docs/{page}.md").read_text(encoding="utf-8"))),
        {},
    )
    assert capsys.readouterr().out


def test_the_readmes_links_lead_somewhere():
    """The build of the manual checks its own."""
    links = re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert links
    for target, anchor in links:
        text = (ROOT / target).read_text(encoding="utf-8", errors="replace")
        headings = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in re.findall(r"#+ (.*)", text)]
        assert not anchor or anchor in headings, (target, anchor)


@pytest.mark.slow
def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(REGISTERED, "model", dict(REGISTERED["model"]))
    given, ran = {}, 0
    exec(PYTHON.findall((ROOT / "docs/index.md").read_text(encoding="utf-8"))[0], given)
    for name in tp.__all__:
        for code in PYTHON.findall(inspect.cleandoc(getattr(tp, name).__doc__)):
            exec(textwrap.dedent(code), dict(given))
            ran += 1
    assert ran > 30


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.stem)
def test_an_example_runs_and_converges(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "converged: yes" in done.stdout
    assert script.stem.startswith("new_") or (tmp_path / f"{script.stem}.png").exists()
