"""`resolution` against the likelihood of a value within its step, which the reference finds by quadrature."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special

import torchpart as tp
from tests.exact import ENGINES, assert_fit_matches, assert_sweeps_on_meta
from tests.reference import grouped, hdp
from tests.reference.nested import enumerate_labels
from tests.reference.partitions import all_partitions

GROUP = np.array([0, 1, 0, 1])
Y = np.array([[0.0, 1], [0, 0.4], [2, 1], [0, -1]])
PRIOR = {"mean": 0.2, "mean_precision": 0.3, "degrees_of_freedom": 4.0, "scale": 0.5}
ONE = tp.Gaussian(**PRIOR, resolution=2)
HMFM = tp.HMFM(component_rate=2.5, concentration=0.4, max_components=4, kernel=ONE)
CASES = {  # the model, the values, and each row's unit
    "hmfm": (HMFM, Y[:, :1], None),
    "units": (HMFM, Y[:, :1], np.array([0, 1, 0, 2])),
    "both of two correlated columns": (replace(HMFM, kernel=replace(ONE, resolution=[2, 1.5])), Y[:3], None),
    "one of two correlated columns": (replace(HMFM, kernel=replace(ONE, resolution=[2, 0])), Y, None),
    "diagonal": (replace(HMFM, kernel=tp.DiagonalGaussian(**PRIOR, resolution=[2, 1.5])), Y[:3], None),
    "hdp": (tp.HDP(concentration=0.7, top_concentration=1.5, max_clusters=4, kernel=ONE), Y[:, :1], None),
    "fisan": (tp.FiSAN(atoms=3, max_group_clusters=3, atom_concentration=0.3, kernel=ONE), Y[:, :1], None),
}


def enumerate_posterior(model, y, unit):
    group = GROUP[: len(y)]
    if model.name == "fisan":
        return enumerate_labels(model, y, group)
    item = np.arange(len(y)) if unit is None else unit
    group = group[np.unique(item, return_index=True)[1]]
    if model.name == "hdp":
        states = grouped.all_labels(model.max_clusters, len(group))
        log_prior = [hdp.log_prior(model, group, state) for state in states]
    else:
        states = all_partitions(len(group))
        log_prior = np.log([grouped.hmfm_prior(model, group, state) for state in states])
    return {"observations": states}, log_prior + grouped.log_likelihoods(model.kernel, y, item, states)


@cache
def case(name):
    model, y, unit = CASES[name]
    return model, tp.GroupedData.from_arrays(y, GROUP[: len(y)], unit=unit), *enumerate_posterior(model, y, unit)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", CASES)
def test_rounded_values_have_the_exact_posterior(name, engine):
    assert_fit_matches(*case(name), engine=engine)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["one of two correlated columns", "units", "fisan"])
def test_they_have_it_where_a_table_is_too_large_to_hold_its_features(name, monkeypatch):
    monkeypatch.setattr("torchpart.ops.rows.MAX_STORED_FEATURES", 1)
    assert_fit_matches(*case(name), engine="tensor")


@pytest.mark.parametrize("name", CASES)
def test_these_cases_can_tell_rounding_from_none(name):
    model, y, unit = CASES[name]
    plain = enumerate_posterior(replace(model, kernel=replace(model.kernel, resolution=None)), y, unit)[1]
    assert np.abs(special.softmax(plain) - special.softmax(case(name)[3])).sum() / 2 > 0.05


@pytest.mark.parametrize("name", ["units", "both of two correlated columns", "hdp", "fisan"])
def test_a_sweep_runs_on_the_meta_device(name):
    assert_sweeps_on_meta(*case(name)[:2])


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("model", [tp.MFM(), tp.NDP()], ids=lambda model: model.name)
def test_the_variance_is_that_before_rounding(model, engine):
    true = np.random.default_rng(0).normal(0.3, 0.6, 1500)
    kernel = tp.Gaussian(resolution=1, scale=1.5, degrees_of_freedom=5)
    sizes = {"max_components": 1} if model.name == "mfm" else {"max_atoms": 1, "max_group_clusters": 1}
    data = tp.GroupedData.from_arrays(true.round(), np.zeros(len(true), int))
    run = {"method": "gibbs", "engine": engine, "chains": 2, "warmup": 20, "draws": 50, "seed": 0, "progress": False}
    atoms = tp.fit(replace(model, kernel=kernel, **sizes), data, **run).table("atoms").set_index("parameter")
    assert atoms["estimate"]["variance[y1]"] == pytest.approx(true.var(), abs=0.025)
    assert true.round().var() > true.var() + 0.07
