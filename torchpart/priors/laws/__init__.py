"""Exact laws of the models' priors. `torchpart.laws` is their public name, and describes their arguments."""

from torchpart.priors.laws.counts import concentration_for, dp_clusters, hdp_clusters, hmfm_clusters
from torchpart.priors.laws.dependence import (
    Dependence,
    caron_expected_rand,
    edp_dependence,
    thdp_dependence,
    trpm_expected_rand,
    unique_atom_dependence,
)
from torchpart.priors.laws.finite import hmfm, nifpp
from torchpart.priors.laws.grouped import dirichlet, dp, fisan, fsan, hdp, locations, ndp, predictive, shdp
from torchpart.priors.laws.sliced import edp, thdp, trpm_transition, unique_atom
from torchpart.priors.laws.ties import (
    Ties,
    cam_ties,
    fcam_ties,
    fisan_ties,
    fsan_ties,
    hdp_ties,
    hidden_hdp_ties,
    hmfm_coskewness,
    hmfm_ties,
    ndp_ties,
)

__all__ = [
    "Dependence",
    "Ties",
    "cam_ties",
    "caron_expected_rand",
    "concentration_for",
    "dirichlet",
    "dp",
    "dp_clusters",
    "edp",
    "edp_dependence",
    "fcam_ties",
    "fisan",
    "fisan_ties",
    "fsan",
    "fsan_ties",
    "hdp",
    "hdp_clusters",
    "hdp_ties",
    "hidden_hdp_ties",
    "hmfm",
    "hmfm_clusters",
    "hmfm_coskewness",
    "hmfm_ties",
    "locations",
    "ndp",
    "ndp_ties",
    "nifpp",
    "predictive",
    "shdp",
    "thdp",
    "thdp_dependence",
    "trpm_expected_rand",
    "trpm_transition",
    "unique_atom",
    "unique_atom_dependence",
]
