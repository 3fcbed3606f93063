"""What `check_derivatives` returns."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._problems.own_costs.differences import Finding, listed
from .._support.arrays import Array
from .._support.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TOLERANCE = 1e-6
_ABOVE_ROUNDING = 1e3
_FITTED_STEPS = 5


class Remainder(NamedTuple):
    """The findings on one derivative, and the errors of the Taylor polynomial that ends with it."""

    findings: list[Finding]
    lengths: Array
    errors: Array
    rounding: float

    @property
    def wrong(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.is_wrong(_TOLERANCE)]

    @property
    def slope(self) -> float:
        """That of the errors on logarithmic axes, at the shortest steps that rounding spares."""
        is_clear = np.isfinite(self.errors) & (abs(self.errors) > _ABOVE_ROUNDING * self.rounding)
        at = np.flatnonzero(is_clear)[:_FITTED_STEPS]
        if len(at) < 2:
            return np.nan
        return float(np.polyfit(np.log(self.lengths[at]), np.log(abs(self.errors[at])), 1)[0])

    def verdict(self) -> str:
        if self.wrong:
            return f"is wrong in {listed(self.wrong)}."
        doubt = max(finding.uncertainty for finding in self.findings)
        size = max(abs(finding.estimate) for finding in self.findings)
        if not doubt < 0.01 * size:
            return "is not refuted, but finite differences resolve too little of it at this point."
        return f"agrees with finite differences, which are accurate to {doubt / size:.0e} of it."


class DerivativeReport:
    """The outcome of `check_derivatives`. It prints as a summary.

    Attributes:
        gradient_ok: Whether the gradient agrees with finite differences in every argument.
        hessian_ok: The same for the Riemannian Hessian, or `None` if the problem has none.
    """

    def __init__(self, gradient: Remainder, hessian: Remainder | None) -> None:
        self._gradient, self._hessian = gradient, hessian
        self.gradient_ok = not gradient.wrong
        self.hessian_ok = None if hessian is None else not hessian.wrong

    def __repr__(self) -> str:
        if self._hessian is None:
            second = "There is no Hessian."
        elif self.gradient_ok or self.hessian_ok:
            second = f"The Hessian {self._hessian.verdict()}"
        else:
            second = "The Riemannian Hessian is off too, but it is made from the gradient."
        return f"The gradient {self._gradient.verdict()}\n{second}"

    def plot(self, *, axes: Any = None) -> "Figure":
        """Plot the errors of the Taylor polynomials against the length of the step.

        Until rounding takes over, their slopes are 2 for a right gradient and 3 for a right
        Hessian, as those of the dashed lines are.

        Args:
            axes: A Matplotlib axes to draw on, in place of a new figure.

        Returns:
            The Matplotlib figure.
        """
        if axes is None:
            pyplot = import_extra("matplotlib.pyplot", "plot")
            _, axes = pyplot.subplots(figsize=(5.5, 4), layout="constrained")
        for name, order, curve in [("gradient", 2, self._gradient), ("Hessian", 3, self._hessian)]:
            if curve is not None:
                _draw(axes, curve, order, f"{name}: slope {curve.slope:.2f}, should be {order}")
        axes.set(xlabel="length of the step", ylabel="error of the Taylor polynomial")
        axes.grid(alpha=0.3)
        axes.legend()
        return axes.figure


def _draw(axes: Any, curve: Remainder, order: int, label: str) -> None:
    errors = np.where(curve.errors == 0, np.nan, abs(curve.errors))
    (line,) = axes.loglog(curve.lengths, errors, "o-", markersize=3, label=label)
    anchor = 3 * len(errors) // 4
    reference = 3 * errors[anchor] * (curve.lengths / curve.lengths[anchor]) ** order
    shown = reference > curve.rounding
    axes.loglog(curve.lengths[shown], reference[shown], "--", color=line.get_color(), linewidth=1)
