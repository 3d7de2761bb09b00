import pytest
import torch

import torchpart as tp

RUN = {"engine": "tensor", "chains": 2, "warmup": 20, "draws": 20, "restarts": 2, "seed": 0, "progress": False}


@pytest.mark.parametrize(("method", "key"), [("cavi", "elbo"), ("gibbs", "log_likelihood")])
def test_a_callback_sees_the_run_and_changes_no_draw(method, key, data):
    seen = {}
    watched = tp.fit(tp.FiSAN(), data, method=method, callback=seen.__setitem__, **RUN)
    unwatched = tp.fit(tp.FiSAN(), data, method=method, **RUN)
    assert torch.equal(watched.trace(key), unwatched.trace(key))
    assert len(seen) > 4 and list(seen) == sorted(seen)
    assert all(type(value) is float for metrics in seen.values() for value in metrics.values())
    last = watched.summary().get("elbo") or float(watched.trace(key).mean())
    assert seen[max(seen)][key] == pytest.approx(last, rel=0.03)


def test_a_resumed_run_counts_on(data):
    seen = {}
    tp.resume(tp.fit(tp.HDP(), data, **RUN), draws=40, progress=False, callback=seen.__setitem__)
    assert min(seen) > 40 and max(seen) == 60
    with pytest.raises(tp.InputError, match="callback must be a function"):
        tp.fit(tp.HDP(), data, callback="tensorboard")
