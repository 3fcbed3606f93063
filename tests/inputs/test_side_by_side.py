"""The same `rng` gives the same bits, alone or beside other fits, and no global state changes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from entry_points import OPTIMIZERS
from joblib import Parallel, delayed
from planted import KINDS, plant, relative_error
from threadpoolctl import threadpool_info

import pymanopt_tucker as pt

CASES = {kind: plant(kind, (5, 4, 3), (1, 1, 1), noise=0.1) for kind in KINDS}
CASES["entries"] = plant("entries", (30,) * 3, (1, 1, 1), count=14_000, noise=0.1)  # one fold


def fitted(design, observations, rng):
    """Only a fit to entries is tuned, which is quick there, and runs the same code elsewhere."""
    ridge = "auto" if isinstance(design, pt.EntryDesign) else 0.1
    fit = pt.fit(design, observations, 1, ridge=ridge, rng=rng)
    return fit.tensor, fit.ridge, fit.held_out_error


def test_the_split_follows_the_rng_in_any_form():
    case = CASES["entries"]
    forms = [7, np.random.default_rng(7), np.random.SeedSequence(7), 8]
    first, *same, other = (fitted(case.design, case.observations, rng) for rng in forms)
    np.testing.assert_equal(same, [first, first])
    assert other[2] != first[2]


def test_random_points_follow_the_rng():
    first, same, other = (pt.FixedRankTucker((5, 4), 2, rng=k).random_point() for k in (1, 1, 2))
    np.testing.assert_equal(same, first)
    assert other.distance(first) > 0.1


@pytest.mark.parametrize("kind", KINDS)
def test_threads_that_share_a_design_get_the_bits_of_lone_fits(kind):
    case, seeds = CASES[kind], [0, 1, 0]
    alone = {seed: fitted(case.design, case.observations, seed) for seed in set(seeds)}
    design = case.design
    with ThreadPoolExecutor(len(seeds)) as pool:
        together = list(pool.map(lambda seed: fitted(design, case.observations, seed), seeds))
    np.testing.assert_equal(together, [alone[seed] for seed in seeds])


@pytest.mark.parametrize(
    ("method", "size", "count"),
    [*((method, 6, 500) for method in OPTIMIZERS), ("gauss-newton", 60, 60_000)],
)
def test_threads_can_share_a_problem_and_an_optimizer(method, size, count):
    """The largest case goes through the package's own threads."""
    case = plant("entries", (size,) * 3, (2, 2, 2), count=count, noise=0.1)
    optimizer = OPTIMIZERS[method](verbosity=0, log_verbosity=1, max_iterations=4)
    starts = [None, case.start(), None, case.start(0.3)]

    def run(problem, start):
        result = optimizer.run(problem, start)
        return result.point, result.log["iterations"]["cost"]

    shared, settings = case.problem(), threadpool_info()
    with ThreadPoolExecutor(len(starts)) as pool:
        together = list(pool.map(run, [shared] * len(starts), starts))
    np.testing.assert_equal(together, [run(case.problem(), start) for start in starts])
    assert all(setting in threadpool_info() for setting in settings)


def test_designs_problems_and_results_travel_to_joblib_workers_and_back():
    optimizer = pt.RiemannianGaussNewton(verbosity=0)
    jobs = [delayed(pt.fit)(c.design, c.observations, 1, ridge=0.1) for c in CASES.values()]
    jobs += [delayed(optimizer.run)(case.problem()) for case in CASES.values()]
    alone = [function(*arguments, **options) for function, arguments, options in jobs]
    # With no threshold, joblib hands every array over as a read-only memory map.
    for ours, theirs in zip(alone, Parallel(n_jobs=2, max_nbytes=0)(jobs), strict=True):
        part = "tensor" if isinstance(ours, pt.Fit) else "point"
        assert relative_error(getattr(theirs, part), getattr(ours, part)) < 1e-12


def test_numpys_global_state_is_left_alone():
    def state():
        return np.random.get_state(), np.geterr()  # noqa: NPY002

    before, case = state(), CASES["operator"]
    pt.fit(case.design, case.observations, 2)
    pt.decompose(CASES["identity"].observations)
    pt.compare(case.problem(), {name: kind(max_iterations=2) for name, kind in OPTIMIZERS.items()})
    pt.FixedRankTucker((5, 4), 2).random_point()
    np.testing.assert_equal(state(), before)
