import ast
import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

import torchpart as tp

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "settings",
    "laws",
    "ops",
    "data",
    "kernels",
    "priors",
    "mcmc",
    "models",
    "prior",
    "posterior",
    "inference",
    "report",
    "config",
    "cli",
]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_a_layer_imports_only_those_before_it():
    for path in (ROOT / "torchpart").rglob("*.py"):
        layer = path.relative_to(ROOT / "torchpart").parts[0].removesuffix(".py")
        if not layer.startswith("__"):
            used = {name.split(".")[1] for name in imported_modules(path) if name.startswith("torchpart.")}
            used -= {"report"} if path.name == "fit.py" else set()  # a fit renders itself, on first use
            assert used - {"__version__"} <= set(LAYERS[: LAYERS.index(layer) + 1]), path


def test_every_export_exists_and_is_typed_and_documented():
    typed = {name.split(".")[-1] for name in imported_modules(ROOT / "torchpart/__init__.py") if "torchpart." in name}
    assert typed == set(tp.__all__)
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    for name in tp.__all__:
        assert getattr(tp, name).__doc__ and name in manual, name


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
