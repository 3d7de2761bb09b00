"""The models: their hyperparameters, their states and one step of each algorithm."""

from torchpart.models.base import Model
from torchpart.models.covariate.ddp import LinearDDP, WeightedDDP
from torchpart.models.covariate.lsbp import LSBP
from torchpart.models.grouped.dp import DP
from torchpart.models.grouped.griffiths_milne import GriffithsMilneDDP
from torchpart.models.grouped.hdp import HDP
from torchpart.models.grouped.hmfm import HMFM, MFM
from torchpart.models.multiview.model import EDP, THDP, UniqueAtom
from torchpart.models.nested.hhdp import HHDP
from torchpart.models.nested.model import CAM, FCAM, FSAN, FiSAN
from torchpart.models.nested.ndp import NDP
from torchpart.models.symmetric.model import SHDP
from torchpart.models.temporal.model import TRPM, IndependentCRP, StaticCRP
from torchpart.registry import register

MODELS: dict[str, type[Model]] = {
    model.name: register(model)
    for model in (
        *(FiSAN, FSAN, CAM, FCAM, NDP, HMFM, HDP, MFM, SHDP),
        *(THDP, UniqueAtom, EDP, TRPM, IndependentCRP, StaticCRP),
        *(DP, HHDP, GriffithsMilneDDP, LSBP, LinearDDP, WeightedDDP),
    )
}
"""The built-in ones."""
