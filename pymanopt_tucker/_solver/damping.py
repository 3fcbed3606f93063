"""Levenberg-Marquardt damping, steered by the ratio of the actual to the predicted decrease.

The rule is Marquardt's (1963), as in Nocedal and Wright, "Numerical Optimization", Section 10.3,
but it begins at zero and returns there, so that the undamped method's quadratic rate is kept.
"""

from .model import LocalModel

_POOR_RATIO = 0.1  # below which the damping rises
_GOOD_RATIO = 0.75  # above which it falls
_FIRST = 0.1  # the damping that follows none, as a share of the typical curvature
_RISE = 4.0
_FIRST_FALL = 3.0  # which doubles with each good step in a row
_LEAST = 1e-6  # of the curvature, below which the damping returns to zero


class Damping:
    """A multiple of the identity that is added to the Gauss-Newton operator, over one run.

    It stays at `least` while full steps lower the cost much as the model predicts.
    """

    def __init__(self, least: float = 0.0) -> None:
        self._least, self._added, self._fall = least, 0.0, _FIRST_FALL

    @property
    def value(self) -> float:
        return self._least + self._added

    def increase(self, model: LocalModel) -> None:
        self._added = _RISE * self._added or _FIRST * model.typical_curvature
        self._fall = _FIRST_FALL

    def is_poor(self, model: LocalModel, trial: LocalModel, predicted: float) -> bool:
        """Whether a trial lowers the cost by much less than the model predicted, if at all."""
        return not self._ratio(model, trial, predicted) > _POOR_RATIO

    def accepts(
        self, model: LocalModel, trial: LocalModel, predicted: float, length: float
    ) -> bool:
        """Whether to take a step of some length, for which the model predicted some decrease.

        The damping for the next step follows from how well this one did.
        """
        ratio = self._ratio(model, trial, predicted)
        if not ratio > _POOR_RATIO:
            self.increase(model)
        elif ratio > _GOOD_RATIO and self._added:
            self._added /= self._fall
            self._fall *= 2
            # In a narrow valley, the curvature along the step is far below the typical one.
            along_step = 2 * predicted / length / length
            if self._added < _LEAST * min(model.typical_curvature, along_step):
                self._added = 0.0
        return ratio > 0

    def _ratio(self, model: LocalModel, trial: LocalModel, predicted: float) -> float:
        ratio = model.decrease_to(trial) / predicted
        return 0.0 if ratio > 0 and model.loses_an_unknown(trial) else ratio


class FixedDamping(Damping):
    """Damping that takes every step, and rises only where the operator is not positive definite."""

    def _ratio(self, model: LocalModel, trial: LocalModel, predicted: float) -> float:
        return 1.0
