"""The options of `fit`, `complete` and the estimators that name modes: `scale` and `smooth`."""

from typing import Any, TypedDict

from ..._support.arrays import Shape
from ..containers.axes import Axes, modes_of
from ..containers.misreading import warn_of_text_dates
from ..containers.ordering import ordered_modes, places_by_mode
from ..estimate import is_auto
from ..selection.huber import loss_to_estimate
from ..selection.smoothness import Places


class Smoothing(TypedDict):
    """The option `smooth`, as the two arguments that the estimator takes for it."""

    smooth: Shape | None
    places: Places


def scaled_modes(scale: Any, axes: Axes | None, order: int, ridge: Any, loss: Any) -> Shape | None:
    """Return the modes that `scale` standardizes, or `None` if one is to be looked for."""
    has_units = loss_to_estimate(loss).has_units
    if is_auto(scale):
        if not (has_units and is_auto(ridge)):
            return ()
        return (order - 1,) if axes and axes.has_variables else None
    modes = modes_of(scale, axes, order, "scale")
    if modes and not has_units:
        raise ValueError("scale needs the squared or the Huber loss: a likelihood has no units.")
    return modes


def smoothing(
    smooth: Any,
    axes: Axes | None,
    shape: Shape,
    ridge: Any,
    unordered: Shape = (),
    scaled: Shape | None = None,
) -> Smoothing:
    """Return the smooth modes, or `None` if they are to be looked for, and the slices' places.

    `"auto"` never takes the `unordered` modes, which are those of samples, classes or variables.
    Nor can the `scaled` modes be smooth.
    """
    given = None if is_auto(smooth) else ordered_modes(smooth, axes, len(shape))
    if given and not is_auto(ridge):
        raise ValueError(
            "smooth is a part of the weight decay, and a number for ridge takes the decay's "
            "place. Leave ridge at 'auto', or leave out smooth."
        )
    if both := set(scaled or ()) & set(given or ()):
        raise ValueError(
            f"Mode {min(both)} cannot be both scaled and smooth: slices with units of their own "
            "are not like their neighbours. Leave it out of scale or of smooth."
        )
    if given == () or not is_auto(ridge):
        return Smoothing(smooth=(), places={})
    if axes and given is None:
        warn_of_text_dates(axes)
    allowed = given or set(range(len(shape))) - {*unordered, *(scaled or ())}
    places = enumerate(places_by_mode(axes, shape))
    return Smoothing(
        smooth=given, places={m: own for m, own in places if m in allowed and own is not None}
    )
