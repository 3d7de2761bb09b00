import copy
import gc
import os

import pytest
import torch
from hypothesis import settings

import torchpart as tp
from tests import exact
from torchpart.cli import OBJECTS_BETWEEN_COLLECTIONS
from torchpart.kernels.pilot import fit_pilot

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)  # Numba keeps millions of objects, which each full collection visits

if "PYTEST_XDIST_WORKER" in os.environ:  # each worker keeps to one core, and so do the programs that it starts
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

if not torch.cuda.is_available():  # Triton's kernels then run in its interpreter
    os.environ["TRITON_INTERPRET"] = "1"

try:
    torch._standard_gamma(torch.ones(1, device="meta"))
except NotImplementedError:  # older releases of PyTorch lack it on that device
    torch.library.register_fake("aten::_standard_gamma")(lambda shapes, generator=None: torch.empty_like(shapes))


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the exact-posterior tests sample")
    parser.addoption("--dtype", default="float64", help="and in what precision")


def pytest_configure(config):
    exact.PLACEMENT.update(device=config.getoption("device"), dtype=config.getoption("dtype"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


def scenario():
    return tp.simulate("fisan_multivariate", rows_per_group=40, seed=3)


@pytest.fixture(scope="session")
def table():
    return scenario()


@pytest.fixture(scope="session")
def data():
    return tp.GroupedData.from_frame(scenario(), group="group", values=["y1", "y2"])


@pytest.fixture(scope="session", autouse=True)
def one_pilot_for_a_table():
    """It depends on the table alone, and takes longer than most of the fits here."""
    known = {}

    def remembered(values, blur):
        key = values.shape, values.numpy().tobytes(), blur.numpy().tobytes(), torch.get_default_device()
        if key not in known:
            known[key] = fit_pilot(values, blur)
        return copy.deepcopy(known[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchpart.kernels.learnt_prior.fit_pilot", remembered)
        yield


@pytest.fixture(autouse=True)
def plain_reports(request, monkeypatch):
    """A page takes seconds to plot, so only the tests marked `report` have real pictures in theirs."""
    if not request.node.get_closest_marker("report"):
        monkeypatch.setattr("torchpart.report.page._image", lambda draw: "")
        monkeypatch.setattr("torchpart.fits.fit.QUICK_DRAWS", 10)
