"""Where users run it: process pools, scikit-learn, ArviZ, schedulers and read-only containers."""

import copy
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

import torchpart as tp
from tests.exact import vague_kernel
from torchpart.backends import caching
from torchpart.errors import Terminated
from torchpart.inference import memory
from torchpart.models import MODELS
from torchpart.models.bound import bind
from torchpart.moves.sampler import Sampler

SHORT = {"engine": "tensor", "chains": 2, "warmup": 20, "draws": 20, "seed": 1, "progress": False}
ROOT = Path(__file__).parents[1]
COPIES = [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


@pytest.fixture(scope="module")
def fit(data):
    return tp.fit(tp.HMFM(), data, **SHORT)


@pytest.mark.parametrize("copied", COPIES)
def test_models_data_and_fits_can_be_copied(copied, table, fit):
    assert all(copied(model()) == model() for model in MODELS.values())
    panel = tp.PanelData.from_frame(tp.simulate("trpm_1"), "unit", "time")
    assert torch.equal(torch.stack(copied(panel).values), torch.stack(panel.values))
    symmetric = tp.fit(tp.SHDP(), tp.GroupedData.from_frame(table, "group", ["y1"]), **SHORT)
    variational = tp.fit(tp.FiSAN(), fit.data, restarts=1, refine=False, progress=False)
    for one, name in ((symmetric, "locations"), (variational, "atoms"), (fit, "atoms")):
        expected = one.table(name)
        assert copied(one).table(name).equals(expected) and copied(one).summary() == one.summary()


def test_a_copied_model_still_chooses_its_kernel_from_the_table():
    wide = tp.GroupedData.from_arrays(np.random.default_rng(0).normal(size=(30, 21)))
    assert bind(copy.deepcopy(tp.MFM()), wide).resolved().model.kernel.name == "diagonal_gaussian"


def test_a_fit_in_memory_is_extended_as_one_longer_run(fit, data):
    before, longer = fit.summary(), tp.resume(fit, draws=30, progress=False)
    whole = tp.fit(tp.HMFM(), data, **SHORT | {"draws": 30})
    assert torch.equal(longer.labels("observations"), whole.labels("observations"))
    assert longer.summary()["waic"] == pytest.approx(whole.summary()["waic"])
    assert fit.summary() == before and tp.resume(fit) is fit


@pytest.mark.filterwarnings("ignore")
def test_arviz_gets_each_points_log_likelihood_in_the_tables_order(table):
    import arviz

    frame = table.sample(frac=1, random_state=0).reset_index(drop=True)
    frame.loc[3, ["y1", "y2"]], frame.loc[7, "y1"] = np.nan, 40
    data, settings = tp.GroupedData.from_frame(frame, "group", ["y1", "y2"]), SHORT | {"draws": 50}
    models = tp.HMFM(kernel=vague_kernel(data)), tp.HDP(kernel=vague_kernel(data))  # under which the outlier fits worst
    containers = {model.name: tp.fit(model, data, **settings).to_arviz(log_likelihood=True) for model in models}
    logs = containers["hmfm"].log_likelihood["values"]
    assert logs.shape == (2, 50, len(frame) - 1) and 4 not in logs["point"]
    assert np.allclose(logs.sum("point"), containers["hmfm"].posterior["log_likelihood"])
    assert int(logs.mean(["chain", "draw"]).idxmin()) == 8
    assert np.isfinite(arviz.loo(containers["hmfm"]).se) and set(arviz.compare(containers).index) == set(containers)


def test_the_estimator_keeps_its_keys_and_finds_the_clusters():
    from sklearn.base import clone

    truth, rng = np.arange(60) % 2, np.random.default_rng(0)
    values = rng.normal(10 * truth[:, None], size=(60, 2))
    estimator = clone(tp.Clusterer(tp.HMFM(), **SHORT)).set_params(model__component_rate=2, warmup=60)
    assert estimator.get_params(deep=False) == {
        "model": tp.HMFM(component_rate=2),
        "group": None,
        **SHORT,
        "warmup": 60,
    }
    groups = rng.integers(3, size=60)
    assert tp.adjusted_rand_index(labels := estimator.fit_predict(values, groups=groups), truth) == 1
    assert np.array_equal(estimator.predict(values, groups), labels) and set(labels) == {0, 1}
    assert np.allclose(estimator.predict_proba(values, groups).sum(1), 1)
    assert estimator.score(values, groups=groups) > estimator.score(values + 5, groups=groups)
    with pytest.raises(tp.InputError, match="gives each row one cluster"):
        tp.Clusterer(tp.TRPM()).fit(values)


def test_a_search_never_fits_a_grouped_model_as_one_group(table):
    from sklearn import config_context
    from sklearn.model_selection import GridSearchCV

    def search(**options):
        return GridSearchCV(tp.Clusterer(tp.HMFM(), **options, **SHORT), {"warmup": [2]}, cv=2, error_score="raise")

    frame = table[["group", "y1", "y2"]].sample(60, random_state=0)
    with pytest.raises(tp.InputError, match=r"Clusterer\(group="):
        search().fit(frame[["y1", "y2"]], groups=frame["group"])
    by_column = search(group="group").fit(frame)
    with config_context(enable_metadata_routing=True):
        routed = search().fit(frame[["y1", "y2"]], groups=frame["group"])
    assert len(by_column.best_estimator_.fit_.data.group_ids) == 6 and by_column.best_score_ == routed.best_score_


@pytest.mark.report
def test_the_users_default_device_changes_nothing(fit, table, tmp_path):
    with torch.device("meta"):
        data = tp.GroupedData.from_frame(table, "group", ["y1", "y2"])
        tp.fit(tp.HMFM(), data, out=tmp_path, **SHORT | {"draws": 10, "report": False})
        tp.resume(tmp_path, 20, progress=False, report=False)
        other = copy.deepcopy(tp.load(tmp_path))
        found = other.predict(table.head()), other.table("atoms"), other.partition("observations", "binder")
        assert other.similarity("observations").is_cpu and len(tp.compare([other, other], draws=100)) == 2
        assert tp.plot.similarity(other).images and "clusters" in tp.Prior(tp.HDP()).summary(draws=10)
        assert tp.adjusted_rand_index([1, 1, 2], [2, 2, 1]) == 1 and torch.zeros(1).is_meta
    expected = fit.predict(table.head()), fit.table("atoms"), fit.partition("observations", "binder")
    assert all(one.equals(same) for one, same in zip(found, expected, strict=True))


def test_a_failed_write_to_the_compile_cache_is_only_a_note(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
    monkeypatch.setattr(caching, "_notes", set())
    assert caching.cached()(lambda number: number + 1)(2) == 3
    assert "NUMBA_CACHE_DIR" in caching.cache_notes()[0] and not list(tmp_path.rglob("*.nbi"))


def test_the_estimator_takes_a_sparse_matrix_as_the_dense_one():
    values = np.random.default_rng(0).normal(size=(40, 2)) + 6 * (np.arange(40) % 2)[:, None]
    values[values < 0] = 0
    dense, sparse = (tp.Clusterer(**SHORT).fit(X).predict_proba(X) for X in (values, csr_array(values)))
    np.testing.assert_array_equal(sparse, dense)


@pytest.mark.slow
def test_the_estimator_passes_scikit_learns_checks():
    from sklearn.utils.estimator_checks import check_estimator

    reason = "It takes whatever has predict_proba for a classifier of 2 or 4 classes."
    unfit = {f"check_estimator_sparse_{kind}": reason for kind in ("array", "matrix")}
    results = check_estimator(tp.Clusterer(tp.MFM(), **SHORT), expected_failed_checks=unfit, on_fail=None)
    assert len(results) > 30
    assert not {found["check_name"]: found["exception"] for found in results if found["status"] == "failed"}


def test_sigterm_leaves_a_checkpoint_from_which_the_run_goes_on_exactly(fit, data, tmp_path, monkeypatch):
    sweep = Sampler.sweep

    def told_to_stop(sampler, state, rng, phase):
        if phase.sweep == 27:
            signal.raise_signal(signal.SIGTERM)
        return sweep(sampler, state, rng, phase)

    with monkeypatch.context() as patch, pytest.raises(Terminated) as stop:
        patch.setattr(Sampler, "sweep", told_to_stop)
        tp.fit(tp.HMFM(), data, out=tmp_path, **SHORT)
    assert stop.value.code == 143 and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert (tmp_path / "checkpoint/draws-0-7.npz").exists()
    assert torch.equal(
        tp.resume(tmp_path, progress=False, report=False).labels("observations"), fit.labels("observations")
    )


def python(script, **environment):
    environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"} | environment
    return subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, env=environment, capture_output=True, text=True, timeout=200
    )


FIT = f"""
import torch, torchpart as tp
def work(seed):
    data = tp.GroupedData.from_frame(tp.simulate("fisan_multivariate"), "group")
    return tp.fit(tp.HMFM(), data, **{SHORT})
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_forked_workers_fit_after_their_parent_has():
    script = """
import multiprocessing
torch.set_num_threads(2)
first = work(0).table("atoms")
torch.ones(10**6).sum()
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert [len(fit.table("atoms")) for fit in pool.map_async(work, [1, 2]).get(100)] == [len(first)] * 2
"""
    assert (done := python(FIT + script)).returncode == 0, done.stderr


@pytest.mark.slow
def test_a_fit_runs_and_says_so_where_numba_has_no_cache():
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    done = python(FIT + "print(work(0).summary()['notes'])", **nowhere)
    assert "NUMBA_CACHE_DIR" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("listed", "mount", "names"),
    [
        ("0::/slurm/job_7/step_0", "sys/fs/cgroup", ("memory.max", "memory.current", "inactive_file")),
        (
            "5:cpu:/x\n4:memory:/slurm/job_7/step_0",
            "sys/fs/cgroup/memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_limit_on_a_parent_control_group_counts(listed, mount, names, tmp_path):
    job = f"{mount}/slurm/job_7"
    files = {"proc/self/cgroup": listed, f"{job}/step_0/{names[0]}": "max", f"{job}/{names[0]}": "1000"}
    for name, text in (files | {f"{job}/{names[1]}": "400", f"{job}/memory.stat": f"{names[2]} 100"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory._room_in_cgroups(tmp_path)) == [700]
    assert not list(memory._room_in_cgroups(tmp_path / "a system without them"))
