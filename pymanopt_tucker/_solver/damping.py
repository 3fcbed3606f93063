"""Levenberg-Marquardt damping."""

from .model import LocalModel

_FIRST = 0.1  # of the typical curvature
_LEAST = 1e-6  # of the curvature, below which the damping returns to zero
POOR_GAIN, GOOD_GAIN = 0.1, 0.75  # the actual decrease over the predicted one


class Damping:
    """A multiple of the identity added to the Gauss-Newton operator.

    Adaptive damping stays at zero while full steps lower the cost much as the model predicts.
    Fixed damping takes every step, and rises only where the operator is not positive definite.
    """

    def __init__(self, setting: float | str) -> None:
        self.is_adaptive = isinstance(setting, str)
        self._base = 0.0 if isinstance(setting, str) else setting
        self._added = 0.0
        self._relief = 3.0

    @property
    def value(self) -> float:
        return self._base + self._added

    def increase(self, model: LocalModel) -> None:
        self._added = 4 * self._added or _FIRST * model.typical_curvature
        self._relief = 3.0

    def accepts(
        self, model: LocalModel, trial: LocalModel, predicted: float, length: float
    ) -> bool:
        """Whether to take a step of some length, for which the model predicted some decrease.

        The damping for the next step follows from how well this one did.
        """
        gain = (model.cost - trial.cost) / predicted if self.is_adaptive else 1.0
        if not gain > POOR_GAIN:
            self.increase(model)
        elif gain > GOOD_GAIN and self._added:
            # Each good step in a row relieves more, so the quadratic rate soon returns.
            self._added, self._relief = self._added / self._relief, 2 * self._relief
            # In a narrow valley, the curvature along the step is far below the typical one.
            along_step = 2 * predicted / length / length
            if self._added < _LEAST * min(model.typical_curvature, along_step):
                self._added = 0.0
        return gain > 0
