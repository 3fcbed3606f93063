"""Opening a saved file. Only that of a fit imports the estimators."""

import os
from typing import Any

from ._tensors.storage import TENSOR_FORMAT, TRAIN_FORMAT, core_names, read_archive, tensor_parts
from ._tensors.train import TensorTrain
from ._tensors.tucker import TuckerTensor

# What reading a file can raise if its JSON or its arrays are not as they should be.
_DAMAGE = (ArithmeticError, AttributeError, IndexError, RuntimeError, TypeError, ValueError)


def load(path: str | os.PathLike[str]) -> Any:
    """Return the tensor, train or `Fit` that its `save` wrote. Nothing is ever unpickled.

    A file whose numbers are not all finite opens with a warning.

    Raises:
        ValueError: If the file is truncated, foreign, inconsistent or of a newer format.
        MemoryError: If its arrays do not fit in memory.
    """
    version, members = read_archive(path)
    try:
        if version == TENSOR_FORMAT:
            return TuckerTensor(*tensor_parts(members))
        if version == TRAIN_FORMAT:
            return TensorTrain(*(members[name] for name in core_names(len(members))))
        from ._estimators.interface.fit import Fit
        from ._estimators.interface.storage import fit_in

        return Fit(*fit_in(members))
    except KeyError as error:
        raise ValueError(f"{os.fspath(path)} is inconsistent: it lacks {error}.") from None
    except _DAMAGE as error:
        raise ValueError(f"{os.fspath(path)} is inconsistent. {error}") from None
