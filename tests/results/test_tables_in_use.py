"""From an untidy table to its results: gaps, exposures, covariates, the frame's index, profiles and shared folders."""

import numpy as np
import pandas as pd
import polars
import pytest
import torch

import torchpart as tp
from tests.exact import vague_kernel
from torchpart.cli import main

SHORT = {"engine": "tensor", "chains": 2, "warmup": 60, "draws": 30, "seed": 1, "progress": False, "report": False}
QUICK = {"restarts": 2, "finalists": 1, "refine": False, "seed": 1, "progress": False}
KERNEL = tp.Mixed(
    parts=[
        {"columns": ["visits"], "kernel": "negative_binomial"},
        {"columns": ["response"], "kernel": {"name": "regression", "spline": "dose"}},
    ]
)
VALUES, GIVEN = ["x", "y", "visits", "colour", "response"], {"exposure": "years", "covariates": ["dose"]}
TRUTH = np.arange(80) // 2 % 2


@pytest.fixture(scope="module")
def whole():
    rng, rows = np.random.default_rng(0), np.arange(80)
    frame = pd.DataFrame({"site": rng.choice(list("abc"), 80), "unit": rows // 2, "time": rows % 2})
    frame["dose"], frame["years"] = rng.uniform(0, 1, 80), rng.uniform(1, 9, 80)
    frame["x"], frame["y"] = rng.normal(12 * TRUTH), rng.normal(100 - 12 * TRUTH)
    frame["visits"] = rng.poisson(frame["years"] * (1 + 4 * TRUTH)).astype(float)
    frame["response"] = rng.normal(np.sin(5 * frame["dose"]) + 3 * TRUTH, 0.1)
    return frame.assign(colour=np.where(TRUTH, "red", "blue"))


@pytest.fixture(scope="module")
def gappy(whole):
    frame = whole.copy()
    for start, name in enumerate(VALUES):
        frame.loc[start::7, name] = np.nan
    frame.loc[5, [*VALUES, "years", "dose"]] = np.nan
    return frame


PROBLEMS = {
    "hmfm": (tp.HMFM, SHORT, lambda frame: tp.GroupedData.from_frame(frame, "site", VALUES, **GIVEN)),
    "cavi": (
        tp.FiSAN,
        QUICK | {"refine": True},
        lambda frame: tp.GroupedData.from_frame(frame, "site", VALUES, **GIVEN),
    ),
    "thdp": (tp.THDP, SHORT, lambda frame: tp.MultiViewData.from_frame(frame, {"all": VALUES}, **GIVEN)),
    "trpm": (tp.TRPM, SHORT, lambda frame: tp.PanelData.from_frame(frame, "unit", "time", VALUES, **GIVEN)),
}


@pytest.mark.parametrize(
    "name", ["hmfm", "cavi", *(pytest.param(name, marks=pytest.mark.slow) for name in ("thdp", "trpm"))]
)
def test_a_table_of_every_kind_of_column_is_fitted_saved_imputed_and_predicted(name, whole, gappy, tmp_path):
    model, settings, read = PROBLEMS[name]
    tp.fit(model(kernel=KERNEL), read(gappy), out=tmp_path / "run", **settings | {"report": False})
    fit, is_seen = tp.load(tmp_path / "run"), np.arange(80) != 5
    assert tp.read_config(tmp_path / "run" / "config.toml").model == fit.model
    keys = ["unit", "time"] if name == "trpm" else ["row"]
    truth = whole.assign(row=np.arange(1, 81), truth=TRUTH)[is_seen]
    for found in (fit.partition("units" if name in ("thdp", "trpm") else "observations"), fit.predict(gappy)):
        for _, rows in truth.merge(found, on=keys).groupby("time_x" if "time" in found and name != "trpm" else "time"):
            assert tp.adjusted_rand_index(rows["cluster"], rows["truth"]) == 1
    imputed = fit.table("imputed")
    assert len(imputed) == gappy[VALUES].isna().sum().sum()
    imputed = imputed.merge(truth, on=keys)
    true = pd.Series([row[row["variable"]] for _, row in imputed.iterrows()])
    is_colour = imputed["variable"] == "colour"
    assert (imputed["category"] == true)[is_colour].all()
    assert true[~is_colour].between(imputed["lower"][~is_colour], imputed["upper"][~is_colour]).mean() > 0.8
    typical = fit.density(whole[VALUES].head(1))
    assert typical["years"].iloc[0] == gappy["years"].quantile(0.5, "lower") and (typical["density"] > 0).all()


@pytest.mark.parametrize("settings", [QUICK, SHORT | {"method": "gibbs"}], ids=["cavi", "gibbs"])
def test_a_row_without_values_takes_its_cluster_from_its_group(settings, whole):
    frame = whole.assign(site=TRUTH)
    frame.loc[[0, 2], ["x", "y"]] = np.nan
    data = tp.GroupedData.from_frame(frame, "site", ["x", "y"])
    fit = tp.fit(tp.FiSAN(kernel=vague_kernel(data)), data, **settings)
    assert tp.adjusted_rand_index(fit.partition("observations")["cluster"], TRUTH) == 1
    predicted = fit.predict(frame.head(3))
    assert np.allclose(predicted["log_density"][[0, 2]], 0) and predicted["cluster"][0] != predicted["cluster"][2]
    assert np.isfinite(tp.compare([fit, fit], draws=100)["loo"]).all()


@pytest.mark.parametrize("family", ["structured", "mean_field"])
def test_stochastic_steps_with_gaps_stay_at_the_optimum_of_coordinate_ascent(family, gappy):
    data = tp.GroupedData.from_frame(gappy, "site", ["x", "y", "colour"])
    best = tp.fit(tp.FiSAN(), data, family=family, tolerance=1e-12, **QUICK)
    stochastic = tp.fit(tp.FiSAN(), data, method="svi", start=best, max_iterations=2, **QUICK)
    assert stochastic.summary()["elbo"] == pytest.approx(best.summary()["elbo"], abs=0.01)


def test_the_symmetric_model_imputes_near_each_groups_location(whole):
    frame = whole.assign(site=TRUTH, x=whole["x"].mask(whole.index.isin([0, 2])))
    imputed = tp.fit(tp.SHDP(), tp.GroupedData.from_frame(frame, "site", ["x"]), **SHORT).table("imputed")
    assert imputed["row"].tolist() == [1, 3] and imputed["estimate"].to_numpy() == pytest.approx([0, 12], abs=1.5)


def test_a_regression_and_a_rate_are_reported_in_the_datas_units(whole):
    frame = whole.assign(line=300 - 40 * (10 + whole["dose"]) + whole["x"] - 12 * TRUTH, dose=10 + whole["dose"])
    data = tp.GroupedData.from_frame(frame[TRUTH == 1], "site", ["line", "visits"], **GIVEN)
    parts = [{"columns": ["line"], "kernel": "regression"}, {"columns": ["visits"], "kernel": "poisson"}]
    atoms = tp.fit(tp.FiSAN(atoms=1, kernel=tp.Mixed(parts=parts)), data, **QUICK).table("atoms")
    estimate, rows = atoms.set_index("parameter")["estimate"], frame[TRUTH == 1]
    line = estimate[["slope[line, dose]", "intercept[line]"]].to_numpy()
    assert line == pytest.approx(np.polyfit(rows["dose"], rows["line"], 1), rel=1e-3)
    assert estimate["rate[visits]"] == pytest.approx(rows["visits"].sum() / rows["years"].sum())


@pytest.mark.parametrize("size", [1.0, 6.0])
def test_the_default_size_is_that_within_the_clusters(size):
    means = np.tile([5.0, 200.0], 300)
    counts = np.random.default_rng(0).negative_binomial(size, size / (size + means))
    found = tp.NegativeBinomial().resolve(tp.GroupedData.from_arrays(counts).variables).size
    assert size / 2 <= found <= 2 * size


@pytest.mark.parametrize(
    ("kernel", "roles", "message"),
    [
        (None, {"exposure": "years"}, "choose the poisson or the negative_binomial kernel"),
        ("poisson", {"covariates": ["dose"]}, "choose the regression kernel"),
        ("poisson", {"exposure": "x"}, "exposure must be greater than 0"),
        ({"name": "regression", "spline": "age"}, {"covariates": ["dose"]}, "spline: .*'age'"),
        ({"name": "regression", "spline": "time"}, {"covariates": ["time"]}, "2 distinct values"),
        ({"name": "mixed", "parts": [{"columns": "x", "kernel": "poisson"}]}, {}, "parts: .*'x'"),
        ({"name": "mixed", "parts": [{"columns": "visits", "kernel": "poisson"}] * 2}, {}, "in 2 parts"),
        ({"name": "mixed", "parts": {"visits": "poisson"}}, {}, "must be a list"),
    ],
)
def test_columns_that_do_not_suit_the_kernel_are_refused(kernel, roles, message, whole):
    with pytest.raises(tp.InputError, match=message):
        tp.fit(tp.FiSAN(kernel=kernel), tp.GroupedData.from_frame(whole, "site", ["visits"], **roles), **QUICK)


@pytest.fixture(scope="module")
def indexed(whole):
    frame = whole.set_index(["unit", "time"]).sample(frac=1, random_state=0)
    return frame, tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(frame, "site", ["x", "y"]), **QUICK | {"refine": True})


def test_results_join_back_by_the_frames_index(indexed, tmp_path):
    frame, fit = indexed
    fit.save(tmp_path / "run", report=False)
    for found in (tp.load(tmp_path / "run").partition("observations"), fit.predict(frame[::-1])):
        assert list(found)[:3] == ["row", "site", "cluster"] and isinstance(found.index, pd.RangeIndex)
        joined = frame.join(found.set_index(["unit", "time"])["cluster"])
        assert tp.adjusted_rand_index(joined["cluster"], joined["colour"]) == 1


def test_a_polars_frame_is_predicted_by_name(indexed, whole):
    fit, rows = indexed[1], whole[["y", "site", "x"]]
    assert fit.predict(polars.from_pandas(rows)).equals(fit.predict(rows[["site", "x", "y"]]))


def test_a_profile_describes_each_cluster_by_other_columns(indexed):
    frame, fit = indexed
    profile, clusters = fit.profile(frame[["dose", "colour"]][::-1]), fit.partition("observations")["cluster"]
    expected = frame["dose"].groupby(clusters.to_numpy()).agg(["count", "mean", "std"])
    assert np.allclose(profile[profile["variable"] == "dose"][["count", "mean", "sd"]], expected)
    assert sorted(profile[profile["level"] == "red"]["mean"]) == [0, 1]
    assert len(tp.plot.profile(fit, frame=frame[["dose", "colour"]]).texts) == 6
    with pytest.raises(tp.InputError, match="has 3 rows, but the fit 80"):
        fit.profile(frame[["dose"]].head(3).reset_index(drop=True))


def test_a_category_is_the_same_as_a_float_or_a_whole_number(whole):
    frame = whole.assign(code=pd.Series(TRUTH + 1.0).astype(str).astype("category"))
    fit = tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(frame, "site", ["x", "code"]), **QUICK)
    assert fit.predict(frame.assign(code=TRUTH + 1)).equals(fit.predict(frame))


def test_a_table_needs_no_model_and_its_run_can_be_moved(whole, tmp_path, capsys):
    whole.to_csv(table := tmp_path / "private.csv", index=False)
    settings = [f"--set=inference.{key}={SHORT[key]}" for key in ("engine", "chains", "warmup", "draws", "seed")]
    flags = ["--quiet", "--no-report", "--out"]
    assert main(["fit", str(table), "--values", "x,y", *settings, *flags, str(tmp_path / "run")]) == 0
    assert "a fit of mfm" in capsys.readouterr().out
    table.unlink()
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    assert not any(b"private" in file.read_bytes() for file in moved.iterdir())
    assert main(["fit", str(moved / "config.toml"), *flags, str(tmp_path / "again")]) == 0
    assert tp.load(tmp_path / "again").labels("observations").equal(tp.load(moved).labels("observations"))
    assert tp.resume(moved, draws=35, progress=False, report=False).labels("observations").shape[1] == 35


def test_a_variational_fit_refuses_a_without_that_works_the_constant_out_afresh(whole):
    class Afresh(tp.Poisson):
        def family(self, variables, device):
            family = super().family(variables, device)
            without = family.without
            family.without = lambda atoms, missing: without(atoms.index_fill(-1, torch.tensor([0]), 0), missing)
            return family

    frame = whole.assign(again=whole["visits"].shift())
    with pytest.raises(tp.InputError, match="must add to coefficient 0"):
        tp.fit(tp.FiSAN(kernel=Afresh()), tp.GroupedData.from_frame(frame, "site", ["visits", "again"]), **QUICK)
