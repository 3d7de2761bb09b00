"""A folder keeps a whole run, whatever happens to the fit that is writing to it."""

import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import torchpart as tp
from tests.inference.test_chains import fail_at
from torchpart.commands import _new_folder
from torchpart.moves.sampler import Sampler
from torchpart.storage import claim, folder

QUICK = {"restarts": 1, "refine": False, "seed": 1, "progress": False, "report": False}
SHORT = {"engine": "tensor", "chains": 2, "warmup": 5, "draws": 8, "seed": 1, "progress": False, "report": False}


def rows(count):
    return tp.GroupedData.from_arrays(np.random.default_rng(count).normal(size=count), np.arange(count) % 3)


@pytest.fixture(scope="module")
def old():
    return tp.fit(tp.FiSAN(), rows(20), **QUICK)


@pytest.fixture(scope="module")
def new():
    return tp.fit(tp.HMFM(), rows(30), **SHORT)


@pytest.fixture
def run(old, tmp_path):
    old.save(tmp_path / "run", report=False)
    return tmp_path / "run"


def names(path):
    return {file.name for file in path.iterdir()}


def test_a_kill_at_any_step_of_a_replacement_leaves_one_run_whole(run, new, tmp_path, monkeypatch):
    """A copy of the folder before each change to it is what a kill there would leave."""
    (run / "units.csv").write_text("mine")
    new.save(tmp_path / "clean", report=False)
    whole = {20: names(run), 30: names(tmp_path / "clean") | {"units.csv"}}
    copies, numbers = [], count()

    def copying(change):
        def changed(*arguments, **options):
            copies.append(shutil.copytree(run, tmp_path / str(next(numbers))))
            return change(*arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, copying(getattr(Path, name)))
        new.save(run, force=True, report=False)
    sizes = [len(tp.load(copy).partition("observations")) for copy in [*copies, run]]
    assert sizes == sorted(sizes) and set(sizes) == {20, 30}
    for copy, size in zip([*copies, run], sizes, strict=True):
        with claim.claimed(copy):
            pass
        assert names(copy) == whole[size] and len(tp.load(copy).data) == size


def test_an_interrupted_replacement_leaves_the_old_run_until_it_is_resumed(run, new, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stop:
        fail_at(patch, Sampler, "sweep", 9, KeyboardInterrupt())
        tp.fit(tp.HMFM(), rows(30), out=run, force=True, **SHORT)
    assert len(tp.load(run).data) == 20 and stop.value.__notes__[0].endswith(str(run))
    tp.resume(run, progress=False, report=False)
    assert tp.load(run).labels("observations").equal(new.labels("observations"))
    assert not names(run) & {folder.NEXT, "groups.csv", "checkpoint"}


def test_a_file_that_no_run_wrote_is_never_overwritten(new, tmp_path):
    new.save(tmp_path, report=False)
    (tmp_path / "groups.csv").write_text("mine")
    with pytest.raises(tp.InputError, match=r"groups\.csv, which no run wrote"):
        tp.fit(tp.FiSAN(), rows(20), out=tmp_path, force=True, **QUICK)
    new.save(tmp_path, force=True, report=False)
    assert (tmp_path / "groups.csv").read_text() == "mine"


def test_a_live_runs_folder_is_refused_to_others(old, tmp_path, monkeypatch):
    sweep, refused = Sampler.sweep, []

    def intrude(*arguments):
        for other in (lambda: old.save(tmp_path, force=True), lambda: tp.resume(tmp_path)):
            with pytest.raises(tp.InputError, match="another fit is writing"):
                other()
            refused.append(other)
        return sweep(*arguments)

    monkeypatch.setattr(Sampler, "sweep", intrude)
    tp.fit(tp.HMFM(), rows(30), out=tmp_path, **SHORT)
    assert refused and len(tp.load(tmp_path).data) == 30


def test_commands_that_start_together_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with _new_folder("table") as first, _new_folder("table") as second:
        assert (first.name, second.name) == ("table", "table-2")
    assert not (tmp_path / "runs").exists()


def test_the_archives_of_two_runs_are_not_opened_as_one(run, tmp_path):
    other = tp.GroupedData.from_arrays(np.arange(20.0) ** 2, np.arange(20) % 3)
    tp.fit(tp.FiSAN(), other, out=tmp_path / "other", **QUICK)
    shutil.copy(tmp_path / "other/data.npz", run)
    with pytest.raises(tp.InputError, match="different runs"):
        tp.load(run)


@pytest.mark.parametrize("name", ["data.npz", "arrays.npz"])
def test_a_damaged_archive_is_refused_or_unharmed_and_can_be_replaced(name, run, old):
    whole, rng, refusals = (run / name).read_bytes(), np.random.default_rng(0), 0
    for place in [*rng.integers(len(whole), size=60), *rng.integers(len(whole) - 300, len(whole), 60)]:
        (run / name).write_bytes(whole[:place] + bytes([whole[place] ^ 1 << rng.integers(8)]) + whole[place + 1 :])
        try:
            assert tp.load(run).partition("observations").equals(old.partition("observations"))
        except tp.InputError:
            refusals += 1
    assert refusals > 60
    (run / name).write_bytes((run / ("data.npz" if name == "arrays.npz" else "arrays.npz")).read_bytes())
    with pytest.raises(tp.InputError):
        tp.load(run)
    old.save(run, force=True, report=False)
    assert tp.load(run).summary() == old.summary()


@pytest.mark.parametrize("settings", [QUICK, SHORT | {"method": "gibbs"}], ids=["cavi", "gibbs"])
def test_a_run_keeps_its_start_and_not_the_path_to_it(settings, run, tmp_path):
    first = tp.fit(tp.FiSAN(), rows(20), start=run, out=tmp_path / "second", **settings | {"report": True})
    assert not any(str(tmp_path).encode() in file.read_bytes() for file in (tmp_path / "second").iterdir())
    shutil.rmtree(run)
    config = tp.read_config((tmp_path / "second").rename(tmp_path / "moved") / "config.toml")
    again = tp.fit(config.model, config.data, progress=False, **config.inference)
    trace = "log_likelihood" if "chains" in settings else "elbo"
    assert again.trace(trace).equal(first.trace(trace))
