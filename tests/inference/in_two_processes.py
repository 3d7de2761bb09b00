"""Run by two processes at once, for test_process_group.py. It saves its fits in the working folder."""

import torch

import torchpart as tp
from tests.conftest import scenario
from tests.models.test_nested_gibbs import case
from torchpart.inference import variational as runner

MODEL = tp.CAM(max_atoms=8, max_group_clusters=5)
COMMON = {"seed": 0, "progress": False}
SHORT = {"method": "gibbs", "chains": 5, "warmup": 8, "draws": 20, **COMMON}
VARIATIONAL = {
    "groups": {"shard": "groups", "restarts": 3, "finalists": 2},
    "mean_field": {"shard": "groups", "restarts": 2, "refine": False, "family": "mean_field"},
    "restarts": {"shard": "restarts", "restarts": 3, "finalists": 2},
    "svi": {"method": "svi", "restarts": 3, "finalists": 1, "max_iterations": 2},
    "pilot": {"restarts": 1},
}


def variational(name, **options):
    table = scenario().sample(frac=0.9, random_state=0)
    rows, runner.PILOT_ROWS = runner.PILOT_ROWS, 60 if name == "pilot" else runner.PILOT_ROWS
    try:
        return tp.fit(MODEL, tp.GroupedData.from_frame(table, "group"), **COMMON, **VARIATIONAL[name], **options)
    finally:
        runner.PILOT_ROWS = rows


if __name__ == "__main__":
    for name in VARIATIONAL:
        variational(name, out=name, distributed=True)
    settings = {"method": "gibbs", "engine": "tensor", "chains": 200, "warmup": 80, "draws": 200, **COMMON}
    tp.fit(*case("fisan")[:2], out="exact", distributed=True, **settings)

    data = tp.GroupedData.from_frame(scenario(), "group")
    whole = tp.fit(MODEL, data, out="whole", distributed=True, **SHORT)
    tp.fit(MODEL, data, out="extended", distributed=True, **SHORT | {"draws": 7})
    extended = tp.resume("extended", 20, distributed=True, progress=False)
    assert torch.equal(whole.labels("observations"), extended.labels("observations"))
