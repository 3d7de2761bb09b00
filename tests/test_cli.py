import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from torchpart.cli import main
from torchpart.models import MODELS
from torchpart.models.bound import bound_type

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch, table):
    monkeypatch.chdir(tmp_path)
    table.to_csv("table.csv", index=False)


def test_simulate_fit_and_summary(capsys):
    assert main(["simulate", "fisan_univariate", "--out", "sim.csv", "--set", "rows_per_group=50"]) == 0
    assert main(["fit", "sim.csv", "--model", "fsan", "--group", "group", "--values", "y1", "--out", "run"]) == 0
    fitted = capsys.readouterr()
    assert "restarts" in fitted.err and "restarts" not in fitted.out
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["clusters"] == {"groups": 3, "observations": 5} and summary["converged"] and not summary["warnings"]
    assert 0 < summary["seconds"]["inference"] <= summary["seconds"]["total"]
    assert list(pd.read_csv("run/groups.csv")) == ["group", "cluster", "probability"]
    config = tomllib.loads(Path("run/config.toml").read_text())
    assert "seed" in config["inference"] and "scale" in config["model"]["kernel"]
    assert main(["summary", "run"]) == 0
    assert capsys.readouterr().out in fitted.out


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model", [pytest.param(name, marks=[pytest.mark.slow] * (name not in ("fisan", "hmfm"))) for name in MODELS]
)
def test_every_model_has_a_demo(model, capsys):
    assert main(["demo", model, "--quiet", "--set", "inference.warmup=300", "--set", "inference.draws=100"]) == 0
    printed = capsys.readouterr()
    scores = [float(line.split()[-1]) for line in printed.out.split("perfect match):\n")[1].splitlines()]
    assert min(scores) > 0.8 and "limit" not in printed.err
    assert (
        bound_type(MODELS[model]).methods[0] == "gibbs" or not printed.err
    )  # these chains are too short for a verdict
    written = {path.stem for path in Path(f"runs/demo-{model}").glob("*.csv")}
    assert written and written <= set(bound_type(MODELS[model]).result_files)


def test_a_run_is_kept_unless_forced(capsys):
    command = ["fit", "table.csv", "--model", "fisan", "--group", "group", "--set", "inference.refine=false"]
    assert main([*command, "--out", "run"]) == 0
    before = Path("run/config.toml").read_text()
    assert main([*command, "--out", "run"]) == 2 and "--force" in capsys.readouterr().err
    assert main([*command, "--out", "run", "--force", "--set", "model.kernel.degrees_of_freedom=0.5"]) == 2
    assert Path("run/config.toml").read_text() == before
    assert main([*command, "--out", "run", "--force", "--set", "model.atoms=7"]) == 0
    assert "atoms = 7" in Path("run/config.toml").read_text()
    assert main(command) == main(command) == 0 and sorted(path.name for path in Path("runs").iterdir()) == [
        "table",
        "table-2",
    ]


def test_the_input_table_is_never_overwritten(capsys):
    Path("table.csv").rename("groups.csv")
    assert main(["fit", "groups.csv", "--model", "fisan", "--group", "group", "--out", ".", "--force"]) == 2
    assert "would overwrite the data file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.toml", "cannot read absent.toml"),
        ("fit table.csv --model fisan", "need `group`"),
        ("fit table.csv --model fisan --group site", "table.csv: unknown column 'site'"),
        (
            "fit table.csv --model fisan --group group --values true_cluster --set model.kernel=gaussian",
            "needs numbers",
        ),
        ("fit table.csv --model fisan --group group --set inference.method=em", "no method 'em'"),
        ("fit table.csv --model fisan --group group --out table.csv/run", "cannot write the run"),
        ("demo fisam", "Did you mean 'fisan'"),
        ("summary .", "does not hold a finished run"),
        ("simulate univariate --out x.csv", "fisan_univariate"),
        ("simulate fisan_univariate --out table.csv", "already exists"),
    ],
)
def test_bad_input_gets_status_2_and_one_line(command, message, capsys):
    assert main(command.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err and len(printed.err.splitlines()) == 1 and not printed.out
    assert sorted(path.name for path in Path().iterdir()) == ["table.csv"]


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchpart", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "simulate" in done.stdout and not imported & {"torch", "numpy", "pandas"}


@pytest.mark.slow
def test_the_training_script_runs():
    command = [sys.executable, ROOT / "scripts/train.py", ROOT / "configs/fisan_multivariate.toml", "--out", "run"]
    subprocess.run(command, check=True, capture_output=True)
    assert json.loads(Path("run/summary.json").read_text())["clusters"] == {"groups": 3, "observations": 5}


@pytest.mark.slow
def test_a_sweep_ends_in_one_table():
    command = [sys.executable, ROOT / "scripts/train.py", ROOT / "configs/fisan_multivariate.toml", "--out", "run"]
    subprocess.run([*command, "--sweep", "inference.seed=1,2"], check=True, capture_output=True)
    table = pd.read_csv("run/sweep.csv")
    assert table["inference.seed"].tolist() == [1, 2] and (table["groups_rand_with_run_1"] == 1).all()


@pytest.mark.thorough
def test_a_command_that_has_loaded_triton_ends_in_silence():
    pytest.importorskip("triton")
    program = "import torchpart.backends.cuda; from torchpart.cli import main; main()"
    command = [sys.executable, "-c", program, "simulate", "fisan_univariate", "--out", "sim.csv"]
    assert not subprocess.run(command, check=True, capture_output=True).stderr
