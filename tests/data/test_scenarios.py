import numpy as np
import pytest

import torchpart as tp


def test_the_univariate_scenario_is_the_papers():
    table = tp.simulate("fisan_univariate", rows_per_group=5000)
    moments = table.groupby("true_cluster")["y1"].agg(["mean", "std"])
    np.testing.assert_allclose(moments, [[mean, 0.6] for mean in (-5, -2, 2, 5, 0)], atol=0.03)
    assert (
        table.groupby("group")["true_cluster"].agg(lambda clusters: "".join(sorted(set(clusters)))).tolist()
        == ["AB", "CD", "E"] * 2
    )


def test_the_multivariate_scenario_has_the_papers_correlations():
    table = tp.simulate("fisan_multivariate", dimension=3, rows_per_group=20000)
    first_rows = [rows[["y1", "y2", "y3"]].cov().iloc[0] / 0.2 for _, rows in table.groupby("true_cluster")]
    expected = [[1, 0, 0], [1, 0.25, 0], [1, 0, 0], [1, 0.5, 0.5], [1, 0.85, 0.85]]
    np.testing.assert_allclose(first_rows, expected, atol=0.04)


def test_a_seed_fixes_the_table():
    assert tp.simulate("fisan_univariate", seed=1).equals(tp.simulate("fisan_univariate", seed=1))
    assert not tp.simulate("fisan_univariate", seed=1).equals(tp.simulate("fisan_univariate", seed=2))


def test_an_unknown_option_is_named():
    with pytest.raises(tp.InputError, match="Did you mean 'rows_per_group'"):
        tp.simulate("fisan_univariate", row_per_group=3)
