import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

import torchpart as tp

ROOT = Path(__file__).parents[1]


def test_every_export_imports_and_has_a_docstring_and_a_place_in_the_reference():
    reference = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").rglob("*.md"))
    for name in tp.__all__:
        assert getattr(tp, name).__doc__ and f"::: torchpart.{name}\n" in reference, name


def test_the_laws_can_be_imported_by_their_public_name():
    from torchpart.laws import dp

    assert dp is tp.laws.dp and dp([0, 0], 1.0) == pytest.approx(-0.6931, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_outside_the_checkout(source, tmp_path):
    def run(*command, **options):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True, **options).stdout

    copy = tmp_path / "source"
    shutil.copytree(ROOT / "torchpart", copy / "torchpart", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", copy)
        (requirement,) = (tmp_path / "dist").glob("*.whl")
    else:
        for step in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "test"]):
            run("git", "-C", copy, *step)
        requirement = f"git+{copy.as_uri()}"
    run(sys.executable, "-m", "venv", "env")
    run("env/bin/pip", "install", "--no-deps", requirement)
    # The dependencies are borrowed by path, which does not run this checkout's editable-install hook.
    borrowed = {**os.environ, "PYTHONPATH": os.pathsep.join(site.getsitepackages())}
    assert str(tmp_path / "env") in run(
        "env/bin/python", "-c", "import torchpart as t; print(t.__file__)", env=borrowed
    )
    assert "observations: 1.000" in run("env/bin/torchpart", "demo", env=borrowed)
