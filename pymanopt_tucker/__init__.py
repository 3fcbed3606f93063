"""Low-rank Tucker tensors for Pymanopt."""

from ._designs.base import Design
from ._designs.dense.design import DenseDesign
from ._designs.entries.design import EntryDesign
from ._designs.identity import IdentityDesign
from ._designs.operator import OperatorDesign
from ._designs.rank_one import RankOneDesign
from ._manifold.fixed_rank import FixedRankTucker
from ._optimizers.gauss_newton import RiemannianGaussNewton
from ._problems.estimation import EstimationProblem
from ._problems.losses import HuberLoss
from ._tensors.hosvd import st_hosvd, t_hosvd
from ._tensors.tucker import TuckerTensor, load

__all__ = [
    "DenseDesign",
    "Design",
    "EntryDesign",
    "EstimationProblem",
    "FixedRankTucker",
    "HuberLoss",
    "IdentityDesign",
    "OperatorDesign",
    "RankOneDesign",
    "RiemannianGaussNewton",
    "TuckerTensor",
    "load",
    "st_hosvd",
    "t_hosvd",
]
