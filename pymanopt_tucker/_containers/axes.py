"""The names of an array's modes and the labels along them, and how two such sets are matched."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support.arrays import Array, Shape
from .._support.cache import cached_property
from .._support.inputs import whole_numbers
from .labels import Time, keys_of, listed, quoted


@dataclass(frozen=True, eq=False)
class Axis:
    """One mode. If it `is_numbered`, it came with no labels, and its positions stand in."""

    name: Hashable
    labels: Array
    is_numbered: bool = False

    def __post_init__(self) -> None:
        labels = np.array(self.labels, dtype=object if self.labels.dtype.kind in "UST" else None)
        labels.flags.writeable = False
        object.__setattr__(self, "labels", labels)

    @classmethod
    def numbered(cls, name: Hashable, size: int) -> "Axis":
        return cls(name, np.arange(size), is_numbered=True)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def keys(self) -> list[Hashable]:
        return keys_of(self.labels)

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        """The position of each key, or −2 for one that is repeated."""
        repeated = {key: -2 for key, count in Counter(self.keys).items() if count > 1}
        return dict(zip(self.keys, range(len(self)))) | repeated

    def find(self, other: "Axis", *, must: bool = True) -> Array:
        """Where the labels of another axis are in this one: negative if they are not `must`."""
        if self.is_numbered or other.is_numbered:
            if len(other) == len(self):
                return np.arange(len(self))
            raise ValueError(
                f"{quoted(self.name)} has no labels in the data or in the fit, so its sizes must "
                f"agree, but they are {len(other)} and {len(self)}."
            )
        return np.arange(len(self)) if other.keys == self.keys else self.look_up(other, must=must)

    def look_up(self, other: "Axis", *, must: bool = True) -> Array:
        """As `find`, but never by position."""
        ours, theirs = _in_one_precision(self, other)
        places = np.array([ours._places.get(key, -1) for key in theirs.keys], dtype=np.intp)
        if must and len(repeated := other.labels[places == -2]):
            raise ValueError(
                f"The label {quoted(repeated[0])} of {quoted(self.name)} is there more than once "
                "in the fit, so it cannot be matched. Make the labels unique, and fit again."
            )
        if must and len(unknown := other.labels[places == -1]):
            raise ValueError(
                f"{quoted(self.name)} has no label {listed(unknown)} in the fit, whose labels are "
                f"{listed(self.labels, 3)}. {_advice(self, keys_of(unknown[:1])[0])}"
            )
        return places


def _in_one_precision(first: Axis, second: Axis) -> Sequence[Axis]:
    """A coordinate in single precision matches the double that was rounded to it."""
    dtypes = first.labels.dtype, second.labels.dtype
    if dtypes[0] == dtypes[1] or any(dtype.kind != "f" for dtype in dtypes):
        return first, second
    narrow = min(dtypes, key=lambda dtype: dtype.itemsize)
    return [replace(axis, labels=axis.labels.astype(narrow)) for axis in (first, second)]


def _advice(axis: Axis, unknown: Hashable) -> str:
    keys = axis.keys[0], unknown
    kinds = {key.kind if isinstance(key, Time) else isinstance(key, str) for key in keys}
    if kinds == {"date", "instant"}:
        return "A time with a zone never matches one without: convert one to the other."
    if len(kinds) > 1:
        return "They are of another type: convert the column."
    return f"For new slices, use extend(data, mode={quoted(axis.name)})."


@dataclass(frozen=True, eq=False)
class Axes:
    """All the modes.

    Attributes:
        has_variables: Whether the last mode lists value columns, or a dataset's variables.
        value_name: Otherwise the name of the values, if they have one.
        has_own_names: Whether the names came with the data, and are not just defaults.
    """

    each: tuple[Axis, ...]
    has_variables: bool = False
    value_name: Hashable = None
    has_own_names: bool = True

    @property
    def names(self) -> list[Hashable]:
        return [axis.name for axis in self.each]

    @property
    def key_names(self) -> list[Hashable]:
        """The columns of labels that a long table has."""
        return self.names[: len(self.each) - self.has_variables]

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.each))

    def with_axis(self, mode: int, axis: Axis) -> "Axes":
        each = *self.each[:mode], replace(axis, name=self.names[mode]), *self.each[mode + 1 :]
        return replace(self, each=each)

    def order_in(self, other: "Axes") -> list[int]:
        """For each of these modes, its place among the other's."""
        ours, theirs = self.names, other.names
        if len(ours) == len(theirs) and set(ours) == set(theirs):
            return [theirs.index(name) for name in ours]
        if len(ours) == len(theirs) and not (self.has_own_names and other.has_own_names):
            return list(range(len(ours)))
        raise ValueError(
            f"The fit has the modes {listed(ours, 32)}, but the data has {listed(theirs, 32)}."
            + " A single slice must keep its mode, at size 1." * (len(theirs) == len(ours) - 1)
        )


def variables_axis(labels: Array, taken: Sequence[Hashable]) -> Axis:
    """The last mode of several value columns, named as xarray names it."""
    return Axis(unused_name("variable", taken), labels)


def unused_name(name: str, taken: Sequence[Hashable]) -> str:
    return unused_name(name + "_", taken) if name in taken else name


def mode_of(mode: Any, axes: Axes | None, order: int, option: str) -> int:
    """The position of a mode, from its name or else its position."""
    names = axes.names if axes else []
    if isinstance(mode, Hashable) and not isinstance(mode, bool) and mode in names:
        return names.index(mode)
    if isinstance(mode, str) or mode is None or np.iterable(mode):
        known = f"one of {listed(names, 32)}" if names else "as the modes have no names, a number"
        raise ValueError(f"{option} must be a mode: {known}. But it is {mode!r}.")
    (position,) = whole_numbers(mode, option)
    if not -order <= position < order:
        raise ValueError(f"{option} names mode {position}, but the data has {order} modes.")
    return position % order


def modes_of(modes: Any, axes: Axes | None, order: int, option: str) -> tuple[int, ...]:
    """Return the distinct positions of one mode or of several, each given by name or position."""
    is_name = axes is not None and isinstance(modes, tuple) and modes in axes.names
    is_one = is_name or isinstance(modes, str) or not np.iterable(modes)
    positions = [mode_of(mode, axes, order, option) for mode in ([modes] if is_one else modes)]
    return tuple(dict.fromkeys(positions))


def rank_by_position(rank: Any, axes: Axes | None, order: int) -> Any:
    """A rank that is given by name as a tuple. A mode that it leaves out is not reduced."""
    if not isinstance(rank, Mapping):
        return rank
    ranks = {mode_of(name, axes, order, "A key of rank"): value for name, value in rank.items()}
    if len(ranks) < len(rank):
        raise ValueError(f"The rank {rank} names a mode twice.")
    return tuple(ranks.get(mode) for mode in range(order))
