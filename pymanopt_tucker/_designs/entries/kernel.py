"""One walk over a fibre tree, compiled once for every order and rank.

Going down, the core is contracted with one factor row per node, which leaves a *partial* at each
level. At a fibre the partial is a vector, so an entry costs one short dot product. Going up, the
same contractions are transposed. J and Jᵀ therefore share one pass.

`point`, `step` and `result` are buffers laid out by `Layout` in `sweep.py`: the partials, of which
the first is the core, and then the factors. The last mode is padded to whole lanes.
"""

import numba
import numpy as np

from ..._support.arrays import Array
from ..compilation import LANE, kernel
from ..lanes import fma, load, splat, store, total

# What a walk computes. `numbers` holds one value per sorted entry.
VALUES = 0  # numbers ← the entries of the point
TRANSPOSE = 1  # result += Jᵀ numbers
NORMAL = 2  # result += Jᵀ diag(numbers) J step
BLOCKS = 3  # result += the diagonal blocks of Jᵀ diag(numbers) J, one per row of the last factor

_inlined = numba.njit(inline="always")


@kernel
def walk(
    task: int,
    first_fibre: int,
    last_fibre: int,
    paths: Array,
    forks: Array,
    starts: Array,
    leaves: Array,
    levels: Array,
    point: Array,
    step: Array,
    result: Array,
    numbers: Array,
) -> None:
    """Run `task` on a range of fibres. Each row of `levels` is (partial, factor, rank, width)."""
    last = len(levels) - 1
    fibre_at, leaves_at, leaf_rank = levels[last, 0], levels[last, 1], levels[last, 2]
    slab_at, rows_at, rank, width = (
        levels[last - 1, 0],
        levels[last - 1, 1],
        levels[last - 1, 2],
        levels[last - 1, 3],
    )
    tangent, upward = task == NORMAL, task in (TRANSPOSE, NORMAL)
    for fibre in range(np.uint64(first_fibre), np.uint64(last_fibre)):
        following = fibre + np.uint64(1)
        for level in range(0 if fibre == first_fibre else forks[fibre], last - 1):
            above, factor, size, span = levels[level]
            _descend(point, step, tangent, above, factor + paths[fibre, level] * size, size, span)

        row = rows_at + paths[fibre, last - 1] * rank
        entries = range(np.uint64(starts[fibre]), np.uint64(starts[following]))
        if tangent and width == LANE:
            _narrow_fibre(
                point, step, result, slab_at, row, rank, leaves_at, entries, leaves, numbers
            )
        else:
            _descend(point, step, tangent, slab_at, row, rank, width)
            for entry in entries:
                leaf = leaves_at + leaves[entry] * width
                if task == VALUES:
                    numbers[entry] = _dot(point, fibre_at, point, leaf, width)
                elif task == BLOCKS:
                    block = leaves[entry] * leaf_rank * width
                    for index in range(leaf_rank):
                        scale = numbers[entry] * point[fibre_at + index]
                        _add(scale, point, fibre_at, result, block + index * width, width)
                else:
                    seed = numbers[entry]
                    if tangent:
                        seed *= _change(point, step, fibre_at, leaf, width)
                    _add(seed, point, leaf, result, fibre_at, width)
                    _add(seed, point, fibre_at, result, leaf, width)
            if upward:
                _ascend(point, result, slab_at, row, rank, width)

        if upward:
            top = 0 if following == last_fibre else forks[following]
            for level in range(last - 2, top - 1, -1):
                above, factor, size, span = levels[level]
                _ascend(point, result, above, factor + paths[fibre, level] * size, size, span)


@_inlined
def _descend(
    point: Array, step: Array, tangent: bool, above: int, row: int, rank: int, width: int
) -> None:
    """Contract a partial with a factor row into the next partial, and likewise its derivative."""
    below = above + rank * width
    for lane in range(0, width, LANE):
        value = change = splat(0.0)
        for index in range(rank):
            at, weight = above + index * width + lane, splat(point[np.uint64(row + index)])
            value = fma(weight, load(point, at), value)
            if tangent:
                change = fma(weight, load(step, at), change)
                change = fma(splat(step[np.uint64(row + index)]), load(point, at), change)
        store(point, below + lane, value)
        if tangent:
            store(step, below + lane, change)


@_inlined
def _ascend(point: Array, result: Array, above: int, row: int, rank: int, width: int) -> None:
    """The transpose of `_descend`. It empties the lower partial for the next node."""
    below = above + rank * width
    for index in range(rank):
        at, position = above + index * width, np.uint64(row + index)
        result[position] += _dot(point, at, result, below, width)
        _add(point[position], result, below, result, at, width)
    for lane in range(0, width, LANE):
        store(result, below + lane, splat(0.0))


@_inlined
def _narrow_fibre(
    point: Array,
    step: Array,
    result: Array,
    above: int,
    row: int,
    rank: int,
    leaves_at: int,
    entries: range,
    leaves: Array,
    weights: Array,
) -> None:
    """The hot case, NORMAL with a last rank of one lane: a whole fibre stays in registers."""
    zero = value = change = pull = splat(0.0)
    for index in range(rank):
        at, position = above + index * LANE, np.uint64(row + index)
        value = fma(splat(point[position]), load(point, at), value)
        change = fma(splat(point[position]), load(step, at), change)
        change = fma(splat(step[position]), load(point, at), change)
    for entry in entries:
        leaf = leaves_at + leaves[entry] * LANE
        products = fma(value, load(step, leaf), fma(change, load(point, leaf), zero))
        seed = splat(weights[entry] * total(products))
        pull = fma(seed, load(point, leaf), pull)
        store(result, leaf, fma(seed, value, load(result, leaf)))
    for index in range(rank):
        at, position = above + index * LANE, np.uint64(row + index)
        result[position] += total(fma(load(point, at), pull, zero))
        store(result, at, fma(splat(point[position]), pull, load(result, at)))


@_inlined
def _change(point: Array, step: Array, fibre: int, leaf: int, width: int) -> float:
    """The derivative of an entry along the step."""
    return _dot(step, fibre, point, leaf, width) + _dot(point, fibre, step, leaf, width)


@_inlined
def _dot(first: Array, first_at: int, second: Array, second_at: int, width: int) -> float:
    products = splat(0.0)
    for lane in range(0, width, LANE):
        products = fma(load(first, first_at + lane), load(second, second_at + lane), products)
    return total(products)


@_inlined
def _add(scale: float, source: Array, at: int, target: Array, to: int, width: int) -> None:
    for lane in range(0, width, LANE):
        store(
            target, to + lane, fma(splat(scale), load(source, at + lane), load(target, to + lane))
        )
