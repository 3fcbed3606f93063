"""A vector of responses with a tensor for each, which share a loss but no factors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._designs.jacobian import BlockDiagonal, Jacobian, Operator
from ..._manifolds.product import ProductFrame
from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array
from .profiled_model import ProfiledModel

_FLOOR = 1e-10  # of a block's trace, so that a singular one can be factored


class PerClassModel(ProfiledModel):
    """For the cost of a `TensorResponseDesign`, on a product with a frame for each response."""

    frame: ProductFrame

    @cached_property
    def jacobian(self) -> Jacobian:
        design = self.objective.operator.one_response
        blocks = [design.linearize(cast(TuckerFrame, frame)) for frame in self.frame.frames]
        return _SideBySide(self.frame, blocks)


class _SideBySide(Jacobian):
    """A block for each response."""

    frame: Any

    def __init__(self, frame: ProductFrame, blocks: Sequence[Jacobian]) -> None:
        self.frame, self._blocks = frame, blocks

    def values(self) -> Array:
        return self.times(self.frame.position)

    def times(self, step: Array) -> Array:
        pairs = zip(self._blocks, self.frame.spans)
        return np.column_stack([block.times(step[span]) for block, span in pairs]).ravel()

    def transpose(self, values: Array) -> Array:
        return np.concatenate([block.transpose(part) for block, part in self._paired(values)])

    def normal(self, weights: Array) -> Operator:
        return lambda step: self.transpose(weights * self.times(step))

    def preconditioner(self, weights: Array, added: BlockDiagonal) -> Operator | None:
        if not self._blocks[0].prefers_direct:
            return None
        triangles = []
        for block, part in self._paired(weights):
            gram = block.frame.constrain(block.frame.constrain(block.gram(part)).T)
            gram[np.diag_indices_from(gram)] += added.shift + (_FLOOR * gram.trace() or 1)
            triangles.append(cho_factor(gram, check_finite=False))
        pairs = list(zip(triangles, self.frame.spans))
        return lambda r: np.concatenate(
            [cho_solve(t, r[at], check_finite=False) for t, at in pairs]
        )

    def _paired(self, values: Array) -> list[tuple[Jacobian, Array]]:
        return list(zip(self._blocks, values.reshape(-1, len(self._blocks)).T.copy()))
