import numpy as np
import pytest
import torch

import torchpart as tp
from torchpart.inference.restarts import RestartRunner, Rule
from torchpart.models.bound import bind
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng


def fit(data, model=None, **options):
    return tp.fit(model or tp.FiSAN(), data, **{"seed": 0, "progress": False, **options})


def test_blocks_do_not_change_the_result(data):
    problem = bind(tp.FiSAN(), data).resolved().variational("structured", CPU)
    ascents = []
    for runner in (RestartRunner(problem), RestartRunner(problem, room=3 * problem.restart_bytes)):
        ascents.append(
            runner.ascend(runner.start([Rng(0, i) for i in range(8)]), Rule(200, 1e-4, 100, 10), torch.arange(8) % 2)
        )
    torch.testing.assert_close(ascents[0].traces, ascents[1].traces, rtol=1e-10, atol=0)
    assert ascents[0].status == ascents[1].status


def test_finalists_on_threads_of_their_own_end_where_they_would_together(data, monkeypatch):
    threads, together = torch.get_num_threads(), fit(data, finalists=2).summary()
    monkeypatch.setattr("torchpart.models.nested.cavi.LEAST_THREADED_CELLS", 0)
    torch.set_num_threads(2)
    try:
        apart = fit(data, finalists=2).summary()
    finally:
        torch.set_num_threads(threads)
    assert apart["iterations"] == together["iterations"] and apart["elbo"] == pytest.approx(together["elbo"], abs=1e-9)


def test_more_restarts_leave_the_first_ones_paths_alone(data):
    few, many = (fit(data, restarts=count, refine=False) for count in (2, 12))
    for restart in range(2):
        steps = min(result.diagnostics()["iterations"][restart] for result in (few, many))
        torch.testing.assert_close(few.trace("elbo")[restart, :steps], many.trace("elbo")[restart, :steps])


def test_stopped_restarts_cost_nothing():
    result = fit(tp.GroupedData.from_frame(tp.simulate("fisan_univariate"), "group"), refine=False)
    restarts = result.diagnostics()
    assert set(restarts["status"]) == {"converged", "hopeless"}
    assert result.summary()["iterations"] == restarts["iterations"].sum() + 1 < result.trace("elbo").numel()
    assert result.summary()["elbo"] == pytest.approx(restarts["elbo"].max(), abs=1e-3)


def test_refinement_only_raises_the_elbo(data):
    result = fit(data, restarts=1)
    path = torch.cat([result.trace("elbo")[0], result.trace("refined_elbo")[0]])
    assert (path.diff() >= -1e-9).all() and path[-1] == result.summary()["elbo"]


def test_an_unfinished_fit_says_so(data):
    with pytest.warns(tp.TorchpartWarning, match="inference.max_iterations"):
        result = fit(data, max_iterations=2, refine=False, restarts=1, tolerance=0)
    assert result.summary()["converged"] is False


@pytest.mark.parametrize(
    ("model", "key"),
    [
        (tp.FiSAN(atoms=3), "model.atoms"),
        (tp.CAM(max_atoms=3), "model.max_atoms"),
        (tp.FSAN(group_components=2), "model.group_components"),
        (tp.FiSAN(max_group_clusters=2), "model.max_group_clusters"),
    ],
)
def test_a_full_truncation_names_its_key(data, model, key):
    with pytest.warns(tp.TorchpartWarning, match=f"Raise {key} "):
        fit(data, model)


def test_float32_ends_at_the_float64_optimum(data):
    assert fit(data, dtype="float32").summary()["elbo"] == pytest.approx(fit(data).summary()["elbo"], abs=1e-3)


def test_global_state_is_left_alone(data):
    def state():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), torch.get_num_threads()

    before = state()
    fit(data, seed=None)
    assert state() == before and torch.get_default_dtype() == torch.float32 and torch.is_grad_enabled()


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_absent_cuda_is_named(data):
    with pytest.raises(tp.InputError, match="no CUDA devices"):
        fit(data, device="cuda")


@pytest.mark.cuda
def test_cuda_reaches_the_cpus_optimum(data):
    assert fit(data, device="cuda").summary()["elbo"] == pytest.approx(
        fit(data, device="cpu").summary()["elbo"], abs=0.01
    )
