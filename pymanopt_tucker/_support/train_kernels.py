"""The compiled kernels for the entries of a tensor train. Importing this module imports Numba.

Each works on one mode, whose columns lie in runs of one length that share a slice of the core
(`_designs/trains/modes.py`). The inner loops go along a run, so they are vectorized at any rank.
`slices` holds the slice of each run, and `entries` the entry in each column. The caller gives every
result, and a `buffer` as long as a run.
"""

from numba import njit

from .arrays import Array

# Kernels allocate nothing, so they need no reference counts. A sum is vectorized only if its terms
# may be reordered.
kernel = njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, _nrt=False)


@kernel
def pass_on(
    core: Array,
    slices: Array,
    lefts: Array,
    entries: Array,
    targets: Array,
    buffer: Array,
    result: Array,
) -> None:
    """Multiply each column by its slice of the core, and put it into its entry's target column."""
    length = len(buffer)
    for run in range(len(slices)):
        start = run * length
        places = entries[start : start + length]
        for b in range(core.shape[2]):
            for j in range(length):
                buffer[j] = 0.0
            for a in range(core.shape[0]):
                factor, left = core[a, slices[run], b], lefts[a, start : start + length]
                for j in range(length):
                    buffer[j] += factor * left[j]
            row = result[b]
            for j in range(length):
                row[targets[places[j]]] = buffer[j]


@kernel
def add_between(
    core: Array,
    slices: Array,
    lefts: Array,
    rights: Array,
    entries: Array,
    buffer: Array,
    total: Array,
) -> None:
    """Add leftᵀ · slice · right to the total of each entry."""
    length = len(buffer)
    for run in range(len(slices)):
        start = run * length
        for j in range(length):
            buffer[j] = 0.0
        for a in range(core.shape[0]):
            left = lefts[a, start : start + length]
            for b in range(core.shape[2]):
                factor, right = core[a, slices[run], b], rights[b, start : start + length]
                for j in range(length):
                    buffer[j] += factor * left[j] * right[j]
        places = entries[start : start + length]
        for j in range(length):
            total[places[j]] += buffer[j]


@kernel
def spread(
    values: Array,
    slices: Array,
    lefts: Array,
    rights: Array,
    entries: Array,
    buffer: Array,
    core: Array,
) -> None:
    """Add value · left · rightᵀ to each entry's slice of the core."""
    length = len(buffer)
    for run in range(len(slices)):
        start = run * length
        places = entries[start : start + length]
        for j in range(length):
            buffer[j] = values[places[j]]
        for a in range(core.shape[0]):
            left = lefts[a, start : start + length]
            for b in range(core.shape[2]):
                total, right = 0.0, rights[b, start : start + length]
                for j in range(length):
                    total += buffer[j] * left[j] * right[j]
                core[a, slices[run], b] += total
