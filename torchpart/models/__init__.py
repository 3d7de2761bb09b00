"""The models: their hyperparameters, their states and one step of each algorithm."""

from torchpart.models.base import Model
from torchpart.models.grouped.hdp import HDP
from torchpart.models.grouped.hmfm import HMFM
from torchpart.models.multiview.model import THDP, UniqueAtom
from torchpart.models.nested.model import CAM, FSAN, FiSAN
from torchpart.models.symmetric.model import SHDP
from torchpart.models.temporal.model import TRPM

MODELS: dict[str, type[Model]] = {
    model.name: model for model in (FiSAN, FSAN, CAM, HMFM, HDP, SHDP, THDP, UniqueAtom, TRPM)
}
