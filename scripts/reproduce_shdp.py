"""Franzolini, Lijoi and Prünster (2023): Tables 1 and 5 to 8. The application's data are not public."""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from study import Study, converged

import torchpart as tp

SHOWN = ["1|2|3|4", "1|23|4", "12|34", "123|4", "1|2|34", "12|3|4", "1234"]
NESTED = tp.NDP(
    atom_concentration=tp.Gamma(3, 3),
    group_concentration=tp.Gamma(3, 3),
    kernel=tp.Gaussian(mean=0, mean_precision=0.01, degrees_of_freedom=6, scale=6),
)


def posterior(study: Study, scenario: str, model: str, seed: int) -> dict[str, Any]:
    """`model` is ndp, or one of the s-HDP's location priors."""
    keys = [
        f"data.simulate={{name = '{scenario}', seed = {seed}}}",
        *[f"model.location_prior={model}"] * (model != "ndp"),
    ]
    config = study.config("shdp_factor", *keys)
    fit = study.fit(NESTED if model == "ndp" else config.model, config.data, seed)
    draws = fit.labels("groups").reshape(-1, 4).tolist()
    counts = Counter(
        "|".join("".join(map(str, np.flatnonzero(np.equal(labels, label)) + 1)) for label in dict.fromkeys(labels))
        for labels in draws
    )
    chances = {name: counts[name] / len(draws) for name in SHOWN}
    return {"data": scenario, "model": model, **chances, "mode": counts.most_common(1)[0][0], **converged(fit)}


def tables_1_and_5(study: Study) -> None:
    rows = [
        posterior(study, "shdp_factor", *case)
        for case in product(("ordered", "dp", "uniform", "ndp"), study.seeds(25, 100))
    ]
    modes = [{"model": row["model"], **{name: row["mode"] == name for name in SHOWN}} for row in rows]
    study.show("s-HDP Tables 1 and 5, modes: how often each partition is the most probable", modes, ["model"], 2)
    study.show("s-HDP Tables 1 and 5: posterior probabilities", _without_modes(rows), ["data", "model"])


def tables_6_to_8(study: Study) -> None:
    cases = [*product(("shdp_outlier", "shdp_shape"), ("ordered", "ndp"))]
    cases += product(("shdp_skewed", "shdp_lopsided", "shdp_equal"), ["ordered"])
    rows = [posterior(study, *case, seed) for case, seed in product(cases, study.seeds(10, 100))]
    study.show("s-HDP Tables 6 to 8: posterior probabilities", _without_modes(rows), ["data", "model"])


def _without_modes(rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    return ({key: value for key, value in row.items() if key != "mode"} for row in rows)


if __name__ == "__main__":
    Study(__doc__, {part.__name__: part for part in (tables_1_and_5, tables_6_to_8)}).run()
