"""Franzolini, Lijoi and Prünster (2023): Tables 1 and 5 to 8. For the application, see configs/hypertension.toml."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

import torchpart as tp
from scripts.studies.study import REPLICATES_OF_ONE, Row, Study, config, converged, fit

SHOWN = ["1|2|3|4", "1|23|4", "12|34", "123|4", "1|2|34", "12|3|4", "1234"]
NESTED = tp.NDP(
    atom_concentration=tp.Gamma(3, 3),
    group_concentration=tp.Gamma(3, 3),
    kernel=tp.Gaussian(mean=0, mean_precision=0.01, degrees_of_freedom=6, scale=6),
)


def posterior(seed: int, scenario: str, model: str) -> Iterator[Row]:
    """`model` is ndp, or one of the s-HDP's location priors."""
    prior = [] if model == "ndp" else [f"model.location_prior={model}"]
    simulated = config("shdp_factor", f"data.simulate={{name = '{scenario}', seed = {seed}}}", *prior)
    found = fit(NESTED if model == "ndp" else simulated.model, simulated.data, seed)
    draws = found.labels("groups").reshape(-1, 4).tolist()
    counts = Counter(
        "|".join("".join(map(str, np.flatnonzero(np.equal(labels, label)) + 1)) for label in dict.fromkeys(labels))
        for labels in draws
    )
    chances = {name: counts[name] / len(draws) for name in SHOWN}
    yield chances | {"mode": counts.most_common(1)[0][0]} | converged(found)


def tables_1_and_5(study: Study) -> None:
    models = ("ordered", "dp", "uniform", "ndp")
    table = study.replicate("shdp_factor", posterior, 100, scenario=["shdp_factor"], model=models)
    modes = [{"model": row["model"], **{name: row["mode"] == name for name in SHOWN}} for _, row in table.iterrows()]
    study.show("s-HDP Tables 1 and 5, modes: how often each partition is the most probable", modes, ["model"], 2)
    study.show("s-HDP Tables 1 and 5: posterior probabilities", table, ["model"])
    study.boxes("shdp_table_1", table, "scenario", "model", SHOWN[:1])


def tables_6_to_8(study: Study) -> None:
    """The paper has one data set for each. The replicates show how much one varies."""
    both, alone = ("shdp_outlier", "shdp_shape"), ("shdp_skewed", "shdp_lopsided", "shdp_equal")
    tables = [
        study.replicate("shdp_scenarios", posterior, REPLICATES_OF_ONE, scenario=scenarios, model=[model])
        for scenarios, model in ((both + alone, "ordered"), (both, "ndp"))
    ]
    study.show("s-HDP Tables 6 to 8: posterior probabilities", pd.concat(tables), ["scenario", "model"])


if __name__ == "__main__":
    Study(__doc__, (tables_1_and_5, tables_6_to_8)).run()
