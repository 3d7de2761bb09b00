import base64
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import torchpart as tp
from torchpart.cli import main

pytestmark = pytest.mark.report
SAVED = Path(__file__).parents[1] / "saved/1"
HOSTILE = ["<script>alert(1)</script>", "$x^{$", "$a$ & 東京"]


def pictures(page):
    return [base64.b64decode(encoded).decode() for encoded in re.findall(r"base64,([^\"]+)", page)]


RUNS = sorted(file.parent for file in SAVED.glob("*/summary.json"))
QUICK = ("fisan-cavi", "shdp-gibbs", "trpm-gibbs")


@pytest.mark.parametrize(
    "run", [pytest.param(run, id=run.name, marks=[pytest.mark.slow] * (run.name not in QUICK)) for run in RUNS]
)
def test_every_saved_run_has_a_self_contained_page(run):
    fit = tp.load(run)
    page = fit.report()
    assert page.index("converged") < page.index("<img") and " fall into " in page and len(pictures(page)) >= 4
    assert not re.search(r"<script|<link|(src|href)=\"(?!data:)", page)
    assert ("not converged" in fit._repr_html_()) != fit.summary()["converged"]


def test_users_text_stays_text(tmp_path):
    table = tp.simulate("fisan_univariate", groups=3, rows_per_group=20).rename(columns={"y1": HOSTILE[1]})
    table["group"] = np.array(HOSTILE)[table["group"] - 1]
    before = dict(matplotlib.rcParams)
    tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(table, "group"), restarts=1, out=tmp_path, progress=False)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    drawn = "".join(pictures(page))
    assert "<script" not in page + drawn and "&lt;script&gt;alert(1)" in page and "&lt;script" in drawn
    assert ">$x^{$<" in drawn and "$a$ &amp; 東京" in drawn and before == dict(matplotlib.rcParams)
    (tmp_path / "report.html").unlink()
    assert main(["report", str(tmp_path)]) == 0 and (tmp_path / "report.html").read_text(encoding="utf-8") == page


@pytest.mark.parametrize("kernel", ["poisson", "categorical"])
@pytest.mark.parametrize("columns", [1, 2])
def test_discrete_values_are_plotted(kernel, columns):
    data = tp.GroupedData.from_arrays(np.random.default_rng(0).poisson(2, (30, columns)), np.arange(30) % 2)
    assert len(pictures(tp.fit(tp.FiSAN(kernel=kernel), data, restarts=1, refine=False, progress=False).report())) >= 5


@pytest.mark.slow
@pytest.mark.parametrize(("model", "scenario"), [(tp.HDP(), "spotify_like"), (tp.THDP(), "thdp_4")])
def test_the_page_stays_small(model, scenario):
    if scenario == "thdp_4":
        data = tp.MultiViewData.from_frame(tp.simulate(scenario), unit="unit")
    else:
        data = tp.GroupedData.from_frame(tp.simulate(scenario, groups=1000, dimension=1), "group")
    assert len(tp.fit(model, data, chains=2, warmup=20, draws=10, progress=False).report()) < 2 * 10**6


def test_a_plot_draws_on_the_axes_given_or_says_why_not(data):
    fit, ax = tp.fit(tp.FiSAN(), data, seed=0, restarts=4, progress=False), Figure().subplots()
    assert tp.plot.scatter(fit, ax, variables=["y2", "y1"]) is ax and ax.get_xlabel() == "y2" and len(ax.patches) == 5
    np.testing.assert_allclose(sorted(ellipse.center[0] for ellipse in ax.patches), [-5, -2, 0, 2, 5], atol=0.3)
    for name in ("trace", "flows", "cluster_map", "locations"):
        with pytest.raises(tp.InputError):
            getattr(tp.plot, name)(fit, ax)


@pytest.mark.thorough
def test_a_time_that_lacks_a_variable_is_plotted():
    values = np.random.default_rng(0).random((8, 2, 2))
    values[:, 1, 0] = np.nan
    fit = tp.fit(tp.TRPM(), tp.PanelData.from_arrays(values), chains=1, warmup=1, draws=1, progress=False)
    assert "could not be drawn" not in fit.report()
