from dataclasses import replace

import numpy as np
import pyro
import pytest
import torch

import torchpart as tp
from tests.exact import vague_kernel
from torchpart.models.bound import bind
from torchpart.models.nested.cavi import draw_subset
from torchpart.models.optimizers import FAMILIES
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng

SIZES = {"max_group_clusters": 5}
MODELS = [
    tp.FiSAN(atoms=8, **SIZES),
    tp.FSAN(atoms=8, group_components=5, kernel="diagonal_gaussian"),
    tp.CAM(max_atoms=8, **SIZES),
]
QUICK = {"seed": 0, "progress": False, "restarts": 2}
each_family = pytest.mark.parametrize("family", FAMILIES)
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


@pytest.fixture(autouse=True)
def separate_parameters():
    with pyro.get_param_store().scope():
        yield


@pytest.fixture(scope="module")
def overlapping():
    table = tp.simulate("spotify_like", groups=60, rows_per_group=6, dimension=2, clusters=3, separation=3)
    return tp.GroupedData.from_frame(table, "group")


@pytest.mark.parametrize(("model", "rows"), [*((model, None) for model in MODELS), (MODELS[0], 200)], ids=str)
@each_family
@pytest.mark.thorough
def test_pyros_estimate_of_the_elbo_is_the_closed_form(model, overlapping, rows, family):
    model = replace(model, kernel=vague_kernel(overlapping, type(model.kernel)))
    fit = tp.fit(model, overlapping, family=family, refine=False, **QUICK)
    program, copies = fit.to_pyro(20), 20
    draws = [
        -pyro.infer.Trace_ELBO().loss(program.model, program.guide, program.minibatch(rows))
        for _ in range(300 if rows else 60)
    ]
    estimate, error = np.mean(draws) / copies, np.std(draws, ddof=1) / copies / len(draws) ** 0.5
    assert abs(estimate - fit.summary()["elbo"]) < 4 * error < (1 if rows is None else 20)


@each_model
@each_family
def test_a_whole_natural_step_is_a_coordinate_step(model, overlapping, family):
    fit = tp.fit(model, overlapping, family=family, max_iterations=2, refine=False, **QUICK)
    program, problem = fit.to_pyro(), bind(fit.model, overlapping).variational(family, CPU)
    svi = pyro.infer.SVI(program.model, program.natural_guide, pyro.optim.SGD({"lr": 1.0}), pyro.infer.Trace_ELBO())
    svi.step(program.minibatch())
    factors = problem.restore(fit.record.section("factors"))
    labels = problem.lift(factors)
    rows = problem._update(factors, labels.memberships)
    torch.testing.assert_close(pyro.param("statistics").detach(), rows.statistics, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(pyro.param("cluster_sizes").detach(), labels.cluster_sizes, rtol=1e-3, atol=1e-3)
    counts = rows.cluster_counts
    if family == "mean_field":  # its program pairs the rows' factors with the ρ that they came from
        named = problem.finish(factors, labels)[1]
        theta = problem.mixture.family.expectations(factors.statistics)[0]
        counts = labels.memberships.mT @ problem.passes.expect(theta, named["row_log_weights"][None]).counts
    torch.testing.assert_close(pyro.param("cluster_counts").detach(), counts, rtol=1e-3, atol=1e-3)


def test_the_structured_natural_guide_has_the_exact_elbo(overlapping):
    fit = tp.fit(MODELS[1], overlapping, refine=False, **QUICK)
    program = fit.to_pyro()
    loss = pyro.infer.Trace_ELBO().loss(program.model, program.natural_guide, program.minibatch())
    assert -loss == pytest.approx(fit.summary()["elbo"], abs=1e-6)


@each_model
def test_each_method_starts_from_the_other(model, overlapping, tmp_path):
    before = dict(pyro.get_param_store()), torch.get_rng_state()
    svi = tp.fit(
        model, overlapping, method="svi", batch_rows=200, max_iterations=4, refine=False, out=tmp_path, **QUICK
    )
    assert before[0] == dict(pyro.get_param_store()) and torch.equal(before[1], torch.get_rng_state())
    cavi = tp.fit(model, overlapping, start=tmp_path, **QUICK)
    assert cavi.trace("elbo").shape[0] == 1 and cavi.trace("elbo")[0, 0] >= svi.summary()["elbo"]
    again = tp.fit(model, overlapping, method="svi", start=cavi, refine=False, **QUICK)
    assert again.summary()["elbo"] == pytest.approx(cavi.summary()["elbo"], abs=1) and again.summary()["converged"]
    assert type(tp.load(tmp_path)) is type(cavi) and tp.load(tmp_path).summary() == svi.summary()


def test_a_start_must_suit_the_fit(data, overlapping):
    start = tp.fit(MODELS[0], data, refine=False, **QUICK)
    for model, table, message in [
        (MODELS[0], overlapping, "other data"),
        (MODELS[2], data, "a fit of fisan"),
        (tp.FiSAN(atoms=5), data, r"model\.atoms must be at least 8"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            tp.fit(model, table, start=start, **QUICK)
    assert tp.fit(tp.FiSAN(atoms=12), data, start=start, **QUICK).model.max_group_clusters == 5


def test_a_researchers_factor_moves_the_fit(data):
    class Shrunk(tp.NestedProgram):
        def model(self, batch):
            sites = super().model(batch)
            pyro.factor("more_weight_on_every_atom", 500 * sites["log_omega"].sum())
            return sites

    settings = {"method": "svi", "max_iterations": 3, "refine": False, **QUICK}
    with pytest.warns(tp.TorchpartWarning, match="your own program"):
        changed = tp.fit(MODELS[0], data, program=Shrunk, **settings)
    assert changed.table("weights")["estimate"].max() < 0.2 and changed.summary()["family"] == "mean_field"
    changed = tp.fit(MODELS[0], data, program=Shrunk, family="structured", **settings)
    assert changed.table("weights")["estimate"].max() < 0.2 and changed.summary()["family"] == "structured"
    assert tp.fit(MODELS[0], data, **settings).table("weights")["estimate"].max() > 0.4


def test_a_program_must_suit_the_family(data):
    class Tempered(tp.NestedProgram):
        def local_factors(self, batch, log_pi, log_omega, theta):
            return super().local_factors(batch, log_pi, log_omega, theta / 2)

    for program, family, message in [
        (Tempered, "structured", "only the mean-field guide uses"),
        (tp.StructuredProgram, "mean_field", "cannot be"),
        (dict, None, "subclass of NestedProgram"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            tp.fit(MODELS[0], data, method="svi", program=program, family=family, **QUICK)


@pytest.mark.parametrize("method", ["cavi", "svi"])
@pytest.mark.parametrize("groups", [3, 300])
@pytest.mark.slow
def test_a_pilot_leads_to_the_truth(method, groups, monkeypatch):
    monkeypatch.setattr("torchpart.inference.variational.PILOT_ROWS", 1500)
    monkeypatch.setattr("torchpart.inference.variational.JUDGED_ROWS", 4000)
    table = tp.simulate("spotify_like", rows=9000, groups=groups, clusters=4, group_clusters=2)
    fit = tp.fit(MODELS[0], tp.GroupedData.from_frame(table, "group"), method=method, batch_rows=600, **QUICK)
    assert tp.rand_index(fit.partition("observations")["cluster"], table["true_cluster"]) > 0.999
    assert fit.summary()["converged"] and fit.table("atoms")["size"].sum() == 9000 * 9


def test_a_subset_of_long_groups_is_unbiased():
    starts, rng = torch.tensor([0, 700, 3, 40, 257]).cumsum(0), Rng(0)
    total = torch.zeros(1000, dtype=torch.float64)
    for _ in range(2000):
        subset = draw_subset(starts, 50, 2, rng)
        total.index_add_(0, subset.rows, subset.weights[subset.group] * 2 / 2000)
    assert len(subset.rows) <= 100 and total.view(20, 50).mean(1).sub(1).abs().max() < 0.1
