"""Low-rank Tucker tensors for Pymanopt.

The estimators are built on the plugin, and are imported only when one of their names is first used.
"""

import importlib as _importlib
import typing as _typing
from importlib import metadata as _metadata

from ._comparison.compare import compare
from ._comparison.derivatives import check_derivatives
from ._comparison.planted import planted
from ._comparison.study import study
from ._designs.base import Design
from ._designs.dense.design import DenseDesign
from ._designs.entries.design import EntryDesign
from ._designs.entries.lookup import entries_at as _entries_at
from ._designs.identity import IdentityDesign
from ._designs.operator import OperatorDesign
from ._designs.rank_one import RankOneDesign
from ._designs.response.design import TensorResponseDesign
from ._loading import load
from ._manifolds.fixed_rank import ComplexFixedRankTucker, FixedRankTucker
from ._manifolds.train import FixedRankTensorTrain
from ._optimizers.baselines.alternating import AlternatingMinimization
from ._optimizers.baselines.factored_gradient import FactoredGradientDescent
from ._optimizers.baselines.projected_gradient import ProjectedGradientDescent
from ._optimizers.baselines.scaled_gradient import ScaledGradientDescent
from ._optimizers.gauss_newton import RiemannianGaussNewton
from ._optimizers.lbfgs import RiemannianLBFGS
from ._problems.estimation import EstimationProblem
from ._problems.least_squares import LeastSquaresProblem
from ._problems.losses import HuberLoss
from ._tensors.hosvd import st_hosvd, t_hosvd
from ._tensors.train import TensorTrain, tt_svd
from ._tensors.tucker import TuckerTensor
from ._tensors.tucker import read_entries_with as _read_entries_with

_read_entries_with(_entries_at)

_ESTIMATOR_MODULES = {"Fit": "fit", "complete": "calls", "decompose": "calls", "fit": "calls"}

if _typing.TYPE_CHECKING:
    from ._estimators.interface.calls import complete, decompose, fit
    from ._estimators.interface.fit import Fit
else:  # hidden from type checkers, which would take any name for an attribute

    def __getattr__(name: str) -> object:
        if name not in _ESTIMATOR_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = f"{__name__}._estimators.interface.{_ESTIMATOR_MODULES[name]}"
        return getattr(_importlib.import_module(module), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


try:
    __version__ = _metadata.version("pymanopt-tucker")
except _metadata.PackageNotFoundError:  # a checkout that is not installed
    __version__ = "0+unknown"

__all__ = [
    "AlternatingMinimization",
    "ComplexFixedRankTucker",
    "DenseDesign",
    "Design",
    "EntryDesign",
    "EstimationProblem",
    "FactoredGradientDescent",
    "Fit",
    "FixedRankTensorTrain",
    "FixedRankTucker",
    "HuberLoss",
    "IdentityDesign",
    "LeastSquaresProblem",
    "OperatorDesign",
    "ProjectedGradientDescent",
    "RankOneDesign",
    "RiemannianGaussNewton",
    "RiemannianLBFGS",
    "ScaledGradientDescent",
    "TensorResponseDesign",
    "TensorTrain",
    "TuckerTensor",
    "check_derivatives",
    "compare",
    "complete",
    "decompose",
    "fit",
    "load",
    "planted",
    "st_hosvd",
    "study",
    "t_hosvd",
    "tt_svd",
]
