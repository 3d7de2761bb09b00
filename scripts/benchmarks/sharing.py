"""Times a fit alone, and as one of several that run at once in separate processes, with no setting of threads.

    python -m scripts.benchmarks.sharing

Each process has imported PyTorch and made a short fit before the clock starts.
"""

import multiprocessing
import os
import time
import warnings
from typing import Any

import torchpart as tp

SAMPLING = {"warmup": 100, "draws": 200}
CASES: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {  # the model, the scenario and the inference keys
    "hmfm, collapsed": ("HMFM", {"rows_per_group": 60}, {"engine": "collapsed", **SAMPLING}),
    "hmfm, tensor": ("HMFM", {"rows_per_group": 1000}, {"engine": "tensor", **SAMPLING}),
    "hmfm, 60 variables": ("HMFM", {"rows_per_group": 100, "dimension": 60}, {"engine": "tensor", **SAMPLING}),
    "fisan, cavi": ("FiSAN", {"rows_per_group": 500}, {"method": "cavi"}),
    "fisan, svi": ("FiSAN", {"rows_per_group": 500}, {"method": "svi", "max_iterations": 3, "refine": False}),
}


def work(name: str, barrier: Any, results: Any) -> None:
    warnings.simplefilter("ignore")
    model, scenario, inference = CASES[name]
    data = tp.GroupedData.from_frame(tp.simulate("fisan_multivariate", **scenario), "group")
    short: dict[str, Any] = {"warmup": 8, "draws": 8, "restarts": 2, "max_iterations": 2}
    tp.fit(getattr(tp, model)(), data, seed=0, progress=False, **inference | short)
    barrier.wait()
    began = time.perf_counter()
    tp.fit(getattr(tp, model)(), data, seed=1, progress=False, **inference)
    results.put(time.perf_counter() - began)


def seconds(name: str, fits: int) -> float:
    """Of the slowest."""
    context = multiprocessing.get_context("spawn")
    barrier, results = context.Barrier(fits), context.Queue()
    processes = [context.Process(target=work, args=(name, barrier, results)) for _ in range(fits)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return float(max(results.get(timeout=1) for _ in processes))


if __name__ == "__main__":
    for variable in ("OMP_NUM_THREADS", "OMP_WAIT_POLICY"):
        os.environ.pop(variable, None)
    print(f"{'':20}{'alone, s':>10}{'two at once, s':>16}{'ratio':>7}")
    for case in CASES:
        alone, together = seconds(case, 1), seconds(case, 2)
        print(f"{case:20}{alone:10.1f}{together:16.1f}{together / alone:7.1f}", flush=True)
