"""The compiled kernels: `walk`, for a list of entries, and `both_sides`, for full arrays.

Numba renews a kernel's cache on disk only when the kernel's own file changes. So this file holds
all that the kernels call, and imports no code of the package. Importing it imports Numba.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, uint64
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model
from numpy.typing import DTypeLike

from .arrays import Array

# Kernels allocate nothing, so they can do without reference counts on their arrays.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
kernel = njit(nogil=True, cache=True, **_OPTIONS)
# A part of a kernel. LLVM inlines it, which takes far less time than Numba's own inlining.
inlined = njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


# Lanes: eight real or complex numbers as one Numba value.
#
# The kernels loop over ranks that are known only at run time, where LLVM's own vectorizer gives up
# on loops of three or five. Padding to whole lanes makes one compilation fast for every rank. LLVM
# maps a lane to whatever registers the processor has.
#
# A complex lane holds the real and the imaginary part of each number in turn. Only the operations
# on lanes know that, so Numba compiles the same walk for either field.
#
# Nothing here checks bounds: an offset counts elements from the start of a contiguous array.

LANE = 8  # numbers; so many doubles fill a cache line


class _Lane(types.Type):
    def __init__(self, number: Any) -> None:
        super().__init__(name=f"pymanopt_tucker.Lane({number})")
        self.number, self.is_complex = number, number == types.complex128
        self.vector = ir.VectorType(ir.DoubleType(), 2 * LANE if self.is_complex else LANE)


@register_model(_Lane)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lane_type: Any) -> None:
        super().__init__(manager, lane_type, lane_type.vector)


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = _Lane(signature.args[0].dtype).vector.as_pointer()
    return builder.bitcast(_element(context, builder, signature, arguments), pointer)


def _positions(positions: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(positions)), positions)


def whole_lanes(size: int) -> int:
    """The size, rounded up to a multiple of the lane's."""
    return -(-size // LANE) * LANE


def aligned_zeros(size: int, dtype: DTypeLike = float) -> Array:
    """Zeros that begin on a cache line, so that no lane straddles two."""
    buffer = np.zeros(size + LANE, dtype)
    return buffer[-buffer.ctypes.data // buffer.itemsize % LANE :][:size]


@intrinsic
def read(typing: Any, array: Any, offset: Any) -> Any:
    """array[offset], without the test for a negative offset."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_element(context, builder, signature, arguments))

    return array.dtype(array, types.intp), emit


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """array[offset : offset + LANE]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _Lane(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """array[offset : offset + LANE] = value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Lane(array.dtype)), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Begin to fetch the cache line of array[offset]. Any offset is safe."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.bitcast(_element(context, builder, signature, arguments), pointer)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
        builder.call(function, [address, word(0), word(3), word(1)])  # a read, to keep, of data
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


@intrinsic
def splat(typing: Any, scalar: Any) -> Any:
    """A lane filled with one number."""
    lane = _Lane(scalar)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (number,), first = arguments, lane.vector(ir.Undefined)
        parts = cgutils.unpack_tuple(builder, number, 2) if lane.is_complex else [number]
        for position, part in enumerate(parts):
            first = builder.insert_element(first, part, ir.IntType(32)(position))
        return builder.shuffle_vector(first, first, _positions([*range(len(parts))] * LANE))

    return lane(scalar), emit


@inlined
def filled(like: Array, value: float) -> Any:
    """A lane filled with a constant, in the field of an array."""
    return splat(like.dtype.type(value))


@intrinsic
def fma(typing: Any, first: Any, second: Any, addend: Any) -> Any:
    """first * second + addend."""
    vector = first.vector

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{vector.count}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        if not first.is_complex:
            return builder.call(function, arguments)

        def picked(lane: Any, *parts: int) -> Any:
            """These parts of each number, where 0 is the real and 1 the imaginary one."""
            positions = [2 * number + part for number in range(LANE) for part in parts]
            return builder.shuffle_vector(lane, lane, _positions(positions))

        # (a + bi)·(c + di) is (a, a)·(c, d) + (−b, b)·(d, c).
        left, right, rest = arguments
        signed = builder.fmul(picked(left, 1, 1), vector([-1.0, 1.0] * LANE))
        rest = builder.call(function, [signed, picked(right, 1, 0), rest])
        return builder.call(function, [picked(left, 0, 0), right, rest])

    return first(first, first, first), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of a lane, by halving."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, width = arguments[0], value.vector.count
        while width > value.vector.count // LANE:
            width //= 2
            low = builder.shuffle_vector(vector, vector, _positions([*range(width)]))
            high = builder.shuffle_vector(vector, vector, _positions([*range(width, 2 * width)]))
            vector = builder.fadd(low, high)
        parts = [builder.extract_element(vector, ir.IntType(32)(at)) for at in range(width)]
        return cgutils.pack_struct(builder, parts) if value.is_complex else parts[0]

    return value.number(value), emit


# One walk over a fibre tree, compiled once for every order and rank.
#
# Going down, the core is contracted with one factor row per node, which leaves a *partial* at each
# level. At a fibre the partial is a vector, so an entry costs one short dot product. Going up, the
# same contractions are transposed. J and Jᵀ therefore share one pass.
#
# `point`, `step` and `result` are buffers laid out by `Layout` in `_designs/entries/sweep.py`: the
# partials, of which the first is the core, and then the factors. The last mode is padded to whole
# lanes.

# What a walk computes. `numbers` holds one value per sorted entry, and W one, or one for all.
# Jᵀ is never conjugated. The factor that follows it is, in each task but TRANSPOSE.
VALUES = 0  # numbers ← the entries of the point
TRANSPOSE = 1  # result += Jᵀ numbers
NORMAL = 2  # result += Jᵀ W J step
BLOCKS = 3  # result += the diagonal blocks of Jᵀ W J, one per row of the last factor
RESIDUAL = 4  # result += Jᵀ W (entries − numbers), and after it the three sums of `_tally`

_AHEAD = 8  # entries or fibres, by which the fetching of factor rows runs ahead

Buffers = tuple[Array, Array, Array, Array, Array]  # point, step, result, numbers, W
Sums = tuple[float, float, float]
Branches = tuple[Array, Array, Array]  # the tree's branches, paths, forks
Fibres = tuple[Array, Array, Array]  # the tree's rows, starts, leaves
Level = tuple[int, int, int, int]  # where its partial and factor begin, its rank, the width below


@kernel
def walk(
    task: int,
    share: tuple[int, int, int],
    upper: Branches,
    fibres: Fibres,
    levels: Array,
    buffers: Buffers,
) -> None:
    """Run `task` on one share of a tree: its first branch, its first fibre and where it ends.

    For each branch, the partials are recomputed from the level at which it forks from the one
    before. Its fibres are then visited, and the levels that the next branch does not share are
    ascended.
    """
    branches, paths, forks = upper
    depth = len(levels) - 2
    above, leaf = _level(levels, depth), _level(levels, depth + 1)
    (branch, fibre, last_fibre), fork = share, 0
    while fibre < last_fibre:
        for level in range(fork, depth):
            _descend(task, buffers, _level(levels, level), paths[branch, level])
        end = min(branches[branch + 1], last_fibre)
        if task == BLOCKS or leaf[2] > LANE:
            _any_fibres(task, buffers, above, leaf, fibres, fibre, end)
        elif task == NORMAL:  # each call with a constant is compiled without the tests on it
            _narrow_fibres(NORMAL, buffers, above, leaf, fibres, fibre, end)
        elif task == RESIDUAL:
            _narrow_fibres(RESIDUAL, buffers, above, leaf, fibres, fibre, end)
        elif task == TRANSPOSE:
            _narrow_fibres(TRANSPOSE, buffers, above, leaf, fibres, fibre, end)
        else:
            _narrow_fibres(VALUES, buffers, above, leaf, fibres, fibre, end)
        fork = forks[branch + 1] if end < last_fibre else 0
        for level in range(depth - 1, fork - 1, -1):
            _ascend(task, buffers, _level(levels, level), paths[branch, level])
        branch, fibre = branch + 1, end


@inlined
def _narrow_fibres(
    task: int, buffers: Buffers, above: Level, leaf: Level, fibres: Fibres, first: int, last: int
) -> None:
    """Visit the fibres from `first` to `last`, where the last rank fits one lane.

    This is the usual case, and all that belongs to a fibre stays in registers: its partial `value`,
    the derivative `change` of that along the step, and the gradient `pull` in it. An entry's `seed`
    is the number that Jᵀ spreads from it.
    """
    point, step, result, numbers, _ = buffers
    rows, starts, leaves = fibres
    slab, factor, rank, _ = above
    zero, sums = filled(point, 0), _sums(task, result)
    for fibre in range(first, last):
        row = factor + read(rows, fibre) * rank
        _fetch(task, buffers, factor + read(rows, min(fibre + _AHEAD, last - 1)) * rank)
        value = change = turn = pull = zero
        for index in range(rank):
            at, weight = slab + index * LANE, splat(read(point, row + index))
            value = fma(weight, load(point, at), value)
            if task == NORMAL:
                change = fma(weight, load(step, at), change)
                turn = fma(splat(read(step, row + index)), load(point, at), turn)
        change = fma(filled(point, 1), turn, change)
        for entry in range(read(starts, fibre), read(starts, fibre + 1)):
            at = leaf[1] + read(leaves, entry) * LANE
            _fetch(
                task, buffers, leaf[1] + read(leaves, min(entry + _AHEAD, len(leaves) - 1)) * LANE
            )
            vector = load(point, at)
            if task == VALUES:
                numbers[uint64(entry)] = total(fma(value, vector, zero))
                continue
            if task == NORMAL:
                seed = total(fma(value, load(step, at), fma(change, vector, zero)))
                seed = _weight(buffers, entry) * seed.conjugate()
            elif task == RESIDUAL:
                seed, sums = _tally(buffers, entry, total(fma(value, vector, zero)), sums)
            else:
                seed = read(numbers, entry)
            pull = fma(splat(seed), vector, pull)
            store(result, at, fma(splat(seed), value, load(result, at)))
        for index in range(rank if task != VALUES else 0):
            at, weight = slab + index * LANE, splat(read(point, row + index))
            result[uint64(row + index)] += total(fma(load(point, at), pull, zero))
            store(result, at, fma(weight, pull, load(result, at)))
    _keep(task, result, sums)


@inlined
def _fetch(task: int, buffers: Buffers, at: int) -> None:
    """Begin to fetch a factor row in each buffer that the task uses.

    Large factors do not fit in the cache, and their rows are met in no order.
    """
    prefetch(buffers[0], at)
    if task != VALUES:
        prefetch(buffers[2], at)
    if task == NORMAL:
        prefetch(buffers[1], at)


@inlined
def _any_fibres(
    task: int, buffers: Buffers, above: Level, leaf: Level, fibres: Fibres, first: int, last: int
) -> None:
    """As `_narrow_fibres`, for any task and rank.

    The fibre's partial is kept in the buffers, like those of the levels above it.
    """
    point, step, result, numbers, _ = buffers
    rows, starts, leaves = fibres
    (partial, factor, rank, _), width = leaf, above[3]
    sums = _sums(task, result)
    for fibre in range(first, last):
        _descend(task, buffers, above, read(rows, fibre))
        for entry in range(read(starts, fibre), read(starts, fibre + 1)):
            at, seed = factor + read(leaves, entry) * width, _weight(buffers, entry)
            if task == VALUES:
                numbers[uint64(entry)] = _dot(point, partial, point, at, width)
            elif task == BLOCKS:
                block = read(leaves, entry) * rank * width
                for index in range(rank):
                    scale = seed * read(point, partial + index).conjugate()
                    _add(scale, point, partial, result, block + index * width, width)
            else:
                if task == NORMAL:
                    change = _dot(step, partial, point, at, width)
                    seed *= (change + _dot(point, partial, step, at, width)).conjugate()
                elif task == RESIDUAL:
                    value = _dot(point, partial, point, at, width)
                    seed, sums = _tally(buffers, entry, value, sums)
                else:
                    seed = read(numbers, entry)
                _add(seed, point, at, result, partial, width)
                _add(seed, point, partial, result, at, width)
        _ascend(task, buffers, above, read(rows, fibre))
    _keep(task, result, sums)


@inlined
def _weight(buffers: Buffers, entry: int) -> float:
    """The weight of an entry, where a single weight stands for all."""
    return read(buffers[4], min(entry, len(buffers[4]) - 1))


@inlined
def _tally(buffers: Buffers, entry: int, value: complex, sums: Sums) -> tuple[complex, Sums]:
    """The seed w·conj(residual), and the sums of w·|residual|², of its rounding and of w·|value|².

    Steps are judged by the last digits of the first, so it is Kahan's compensated sum.
    """
    weight, residual = _weight(buffers, entry), value - read(buffers[3], entry)
    misfit, lost, squares = sums
    seed = weight * residual.conjugate()
    term = (seed * residual).real + lost
    lost = term - ((misfit + term) - misfit)
    return seed, (misfit + term, lost, squares + (weight * value.conjugate() * value).real)


@inlined
def _sums(task: int, result: Array) -> Sums:
    """The sums of `_tally` so far, which are kept at the end of the result."""
    if task != RESIDUAL:
        return 0.0, 0.0, 0.0
    return result[-3].real, result[-2].real, result[-1].real


@inlined
def _keep(task: int, result: Array, sums: Sums) -> None:
    if task == RESIDUAL:
        result[-3], result[-2], result[-1] = sums


@inlined
def _descend(task: int, buffers: Buffers, level: Level, node: int) -> None:
    """Contract a partial with a factor row into the next partial, and likewise its derivative."""
    point, step, _, _, _ = buffers
    above, factor, rank, width = level
    row, below = factor + node * rank, above + rank * width
    for lane in range(0, width, LANE):
        value = change = filled(point, 0)
        for index in range(rank):
            at, weight = above + index * width + lane, splat(read(point, row + index))
            value = fma(weight, load(point, at), value)
            if task == NORMAL:
                change = fma(weight, load(step, at), change)
                change = fma(splat(read(step, row + index)), load(point, at), change)
        store(point, below + lane, value)
        if task == NORMAL:
            store(step, below + lane, change)


@inlined
def _ascend(task: int, buffers: Buffers, level: Level, node: int) -> None:
    """The transpose of `_descend`. It empties the lower partial for the next node."""
    if task in (VALUES, BLOCKS):
        return
    point, _, result, _, _ = buffers
    above, factor, rank, width = level
    row, below = factor + node * rank, above + rank * width
    for index in range(rank):
        at = above + index * width
        result[uint64(row + index)] += _dot(point, at, result, below, width)
        _add(read(point, row + index), result, below, result, at, width)
    for lane in range(0, width, LANE):
        store(result, below + lane, filled(result, 0))


@inlined
def _dot(first: Array, first_at: int, second: Array, second_at: int, width: int) -> complex:
    products = filled(first, 0)
    for lane in range(0, width, LANE):
        products = fma(load(first, first_at + lane), load(second, second_at + lane), products)
    return total(products)


@inlined
def _add(scale: complex, source: Array, at: int, target: Array, to: int, width: int) -> None:
    """Add a multiple of `width` numbers of `source`, from `at`, to those of `target`, from `to`."""
    for lane in range(0, width, LANE):
        added = fma(splat(scale), load(source, at + lane), load(target, to + lane))
        store(target, to + lane, added)


@inlined
def _level(levels: Array, level: int) -> Level:
    return levels[level, 0], levels[level, 1], levels[level, 2], levels[level, 3]


# Both thin products of each of a stack of matrices, in one read of the stack.
#
# BLAS copies its large operand into panels first, unless it has a kernel for small matrices, which
# it mostly lacks without AVX-512. Six sums at a time fit the registers of any processor.


@kernel
def both_sides(stack: Array, left: Array, right: Array, lefts: Array, rights: Array) -> None:
    """lefts[s] = left @ stack[s], and rights[s] = stack[s] @ right.T.

    `left` and `right` have whole triples of rows. A last, partial lane of `right` is moved to the
    end of a lane of its own, as that of the stack is read from its row's end.
    """
    count, height, width = stack.shape
    for slab in range(count):
        at = slab * height * width
        for first in range(0, height, 2):
            row = min(first, height - 2)  # an odd last row overlaps the one before
            for rank in range(0, len(right), 3):
                _rows(stack, at + row * width, right, rank, rights, slab * height + row)
        for first in range(0, width, 2 * LANE):
            column = min(first, width - 2 * LANE)
            for rank in range(0, len(left), 3):
                to = (slab * len(left) + rank) * width + column
                _columns(stack, at + column, left, rank, lefts, to, at + (width + first) * height)


@inlined
def _rows(stack: Array, at: int, right: Array, rank: int, rights: Array, row: int) -> None:
    """Two rows of a matrix, from offset `at`, times three rows of `right`, from row `rank`.

    The six sums are a0 to a2 for the first row and b0 to b2 for the second. They are stored from
    `row` of `rights`.
    """
    width, padded = stack.shape[2], right.shape[1]
    a0 = a1 = a2 = b0 = b1 = b2 = splat(0.0)
    for lane in range(0, padded, LANE):
        here, there = at + min(lane, width - LANE), rank * padded + lane
        prefetch(stack, here + 2 * width)
        prefetch(stack, here + 3 * width)
        a, b, first = load(stack, here), load(stack, here + width), load(right, there)
        a0, b0 = fma(a, first, a0), fma(b, first, b0)
        second = load(right, there + padded)
        a1, b1 = fma(a, second, a1), fma(b, second, b1)
        third = load(right, there + 2 * padded)
        a2, b2 = fma(a, third, a2), fma(b, third, b2)
    for offset, sums in enumerate(((a0, b0), (a1, b1), (a2, b2))):
        rights[uint64(row), uint64(rank + offset)] = total(sums[0])
        rights[uint64(row + 1), uint64(rank + offset)] = total(sums[1])


@inlined
def _columns(
    stack: Array, at: int, left: Array, rank: int, lefts: Array, to: int, ahead: int
) -> None:
    """Three rows of `left`, from row `rank`, times two lanes of columns, from offset `at`.

    The six sums are stored from offset `to` of `lefts`. This matrix is in the cache by now, so the
    next one is fetched meanwhile, from offset `ahead`.
    """
    _, height, width = stack.shape
    a0 = a1 = a2 = b0 = b1 = b2 = splat(0.0)
    for row in range(height):
        here, there = at + row * width, rank * height + row
        prefetch(stack, ahead + 2 * LANE * row)
        prefetch(stack, ahead + 2 * LANE * row + LANE)
        a, b, first = load(stack, here), load(stack, here + LANE), splat(read(left, there))
        a0, b0 = fma(a, first, a0), fma(b, first, b0)
        second = splat(read(left, there + height))
        a1, b1 = fma(a, second, a1), fma(b, second, b1)
        third = splat(read(left, there + 2 * height))
        a2, b2 = fma(a, third, a2), fma(b, third, b2)
    for offset, sums in enumerate(((a0, b0), (a1, b1), (a2, b2))):
        store(lefts, to + offset * width, sums[0])
        store(lefts, to + offset * width + LANE, sums[1])
