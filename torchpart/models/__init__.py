"""The models: their hyperparameters, their states and one step of each algorithm."""

from torchpart.models.base import Model
from torchpart.models.nested.model import CAM, FSAN, FiSAN

MODELS: dict[str, type[Model]] = {model.name: model for model in (FiSAN, FSAN, CAM)}
