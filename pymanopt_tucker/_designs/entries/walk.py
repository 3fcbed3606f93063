"""One walk over a fibre tree, compiled once for every order and rank.

Going down, the core is contracted with one factor row per node, which leaves a *partial* at each
level. At a fibre the partial is a vector, so an entry costs one short dot product. Going up, the
same contractions are transposed. J and Jᵀ therefore share one pass.

`point`, `step` and `result` are buffers laid out by `Layout` in `sweep.py`: the partials, of which
the first is the core, and then the factors. The last mode is padded to whole lanes.
"""

from numba import uint64

from ..._support.arrays import Array
from ..._support.compiled.compilation import LANE, inlined, kernel
from ..._support.compiled.lanes import fma, load, prefetch, read, splat, store, total

# What a walk computes. `numbers` holds one value per sorted entry, and W one, or one for all.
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
    zero, sums = splat(0.0), _sums(task, result)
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
        change = fma(splat(1.0), turn, change)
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
                seed *= _weight(buffers, entry)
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
                    scale = seed * read(point, partial + index)
                    _add(scale, point, partial, result, block + index * width, width)
            else:
                if task == NORMAL:
                    change = _dot(step, partial, point, at, width)
                    seed *= change + _dot(point, partial, step, at, width)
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
def _tally(buffers: Buffers, entry: int, value: float, sums: Sums) -> tuple[float, Sums]:
    """The weighted residual, and the sums of w·residual², of its rounding and of w·value².

    Steps are judged by the last digits of the first, so it is Kahan's compensated sum.
    """
    weight, residual = _weight(buffers, entry), value - read(buffers[3], entry)
    misfit, lost, squares = sums
    term = weight * residual * residual + lost
    lost = term - ((misfit + term) - misfit)
    return weight * residual, (misfit + term, lost, squares + weight * value * value)


@inlined
def _sums(task: int, result: Array) -> Sums:
    """The sums of `_tally` so far, which are kept at the end of the result."""
    return (result[-3], result[-2], result[-1]) if task == RESIDUAL else (0.0, 0.0, 0.0)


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
        value = change = splat(0.0)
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
        store(result, below + lane, splat(0.0))


@inlined
def _dot(first: Array, first_at: int, second: Array, second_at: int, width: int) -> float:
    products = splat(0.0)
    for lane in range(0, width, LANE):
        products = fma(load(first, first_at + lane), load(second, second_at + lane), products)
    return total(products)


@inlined
def _add(scale: float, source: Array, at: int, target: Array, to: int, width: int) -> None:
    """Add a multiple of `width` numbers of `source`, from `at`, to those of `target`, from `to`."""
    for lane in range(0, width, LANE):
        added = fma(splat(scale), load(source, at + lane), load(target, to + lane))
        store(target, to + lane, added)


@inlined
def _level(levels: Array, level: int) -> Level:
    return levels[level, 0], levels[level, 1], levels[level, 2], levels[level, 3]
