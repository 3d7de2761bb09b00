"""Bayesian clustering of grouped, multi-view and temporal data, on PyTorch.

The names in `__all__` are the public API; the other subpackages are internal. Each name is imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchpart import laws as laws
    from torchpart.config import Config as Config
    from torchpart.config import read_config as read_config
    from torchpart.data.grouped import GroupedData as GroupedData
    from torchpart.data.multiview import MultiViewData as MultiViewData
    from torchpart.data.panel import PanelData as PanelData
    from torchpart.data.scenarios import simulate as simulate
    from torchpart.errors import InputError as InputError
    from torchpart.errors import ProcessLost as ProcessLost
    from torchpart.errors import TorchpartWarning as TorchpartWarning
    from torchpart.inference.compare import compare as compare
    from torchpart.inference.run import fit as fit
    from torchpart.inference.run import resume as resume
    from torchpart.kernels.categorical import Categorical as Categorical
    from torchpart.kernels.gaussian import DiagonalGaussian as DiagonalGaussian
    from torchpart.kernels.gaussian import Gaussian as Gaussian
    from torchpart.kernels.hierarchical import HierarchicalNormal as HierarchicalNormal
    from torchpart.kernels.known_variance import KnownVarianceGaussian as KnownVarianceGaussian
    from torchpart.kernels.poisson import Poisson as Poisson
    from torchpart.models.grouped.hdp import HDP as HDP
    from torchpart.models.grouped.hmfm import HMFM as HMFM
    from torchpart.models.grouped.hmfm import MFM as MFM
    from torchpart.models.multiview.model import EDP as EDP
    from torchpart.models.multiview.model import THDP as THDP
    from torchpart.models.multiview.model import UniqueAtom as UniqueAtom
    from torchpart.models.nested.model import CAM as CAM
    from torchpart.models.nested.model import FCAM as FCAM
    from torchpart.models.nested.model import FSAN as FSAN
    from torchpart.models.nested.model import FiSAN as FiSAN
    from torchpart.models.nested.ndp import NDP as NDP
    from torchpart.models.nested.program import NestedProgram as NestedProgram
    from torchpart.models.nested.structured_program import StructuredProgram as StructuredProgram
    from torchpart.models.symmetric.model import SHDP as SHDP
    from torchpart.models.temporal.model import TRPM as TRPM
    from torchpart.models.temporal.model import IndependentCRP as IndependentCRP
    from torchpart.models.temporal.model import StaticCRP as StaticCRP
    from torchpart.posterior.estimate import CredibleBall as CredibleBall
    from torchpart.posterior.fit import Fit as Fit
    from torchpart.posterior.load import load as load
    from torchpart.posterior.partitions import adjusted_rand_index as adjusted_rand_index
    from torchpart.posterior.partitions import rand_index as rand_index
    from torchpart.posterior.partitions import variation_of_information as variation_of_information
    from torchpart.prior import Prior as Prior
    from torchpart.report import plot as plot
    from torchpart.settings import Beta as Beta
    from torchpart.settings import BetaNegativeBinomial as BetaNegativeBinomial
    from torchpart.settings import Gamma as Gamma

_EXPORTS = {
    "config": ["Config", "read_config"],
    "data.grouped": ["GroupedData"],
    "data.multiview": ["MultiViewData"],
    "data.panel": ["PanelData"],
    "data.scenarios": ["simulate"],
    "errors": ["InputError", "ProcessLost", "TorchpartWarning"],
    "inference.compare": ["compare"],
    "inference.run": ["fit", "resume"],
    "kernels.categorical": ["Categorical"],
    "kernels.gaussian": ["DiagonalGaussian", "Gaussian"],
    "kernels.hierarchical": ["HierarchicalNormal"],
    "kernels.known_variance": ["KnownVarianceGaussian"],
    "kernels.poisson": ["Poisson"],
    "models.grouped.hdp": ["HDP"],
    "models.grouped.hmfm": ["HMFM", "MFM"],
    "models.multiview.model": ["EDP", "THDP", "UniqueAtom"],
    "models.nested.model": ["CAM", "FCAM", "FSAN", "FiSAN"],
    "models.nested.ndp": ["NDP"],
    "models.nested.program": ["NestedProgram"],
    "models.nested.structured_program": ["StructuredProgram"],
    "models.symmetric.model": ["SHDP"],
    "models.temporal.model": ["IndependentCRP", "StaticCRP", "TRPM"],
    "posterior.estimate": ["CredibleBall"],
    "posterior.fit": ["Fit"],
    "posterior.load": ["load"],
    "posterior.partitions": ["adjusted_rand_index", "rand_index", "variation_of_information"],
    "prior": ["Prior"],
    "report": ["plot"],
    "settings": ["Beta", "BetaNegativeBinomial", "Gamma"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted([*_MODULE_OF, "laws"])


def __getattr__(name: str) -> Any:
    if name == "laws":
        return import_module("torchpart.laws")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'torchpart' has no attribute {name!r}")
    return getattr(import_module(f"torchpart.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
