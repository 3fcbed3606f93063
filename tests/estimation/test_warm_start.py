"""`initial`: less work for as good a fit, and no held-out error that the start has seen."""

import numpy as np
import pytest
from labelled import FULL, HOLED
from planted import expand, falling_spectrum, plant, random_tucker, relative_error

import pymanopt_tucker as pt

RNG = np.random.default_rng(0)
TRUTH = falling_spectrum((14, 12, 10))
NOISE, DRAWS = RNG.standard_normal(TRUTH.shape), RNG.random(TRUTH.shape)


def data(share=0.6, noise=0.1):
    return np.where(share > DRAWS, TRUTH + noise * NOISE, np.nan)


@pytest.fixture(scope="module")
def first():
    return pt.complete(data(), rng=0)


class Counted(pt.Design):
    """The known entries of an array, as a design that counts its products."""

    def __init__(self, array):
        self.seen, self.products = ~np.isnan(array), 0
        super().__init__(array.shape, int(self.seen.sum()))

    def forward(self, tensor):
        self.products += 1
        return tensor[self.seen]

    def adjoint(self, values):
        array = np.zeros(self.shape)
        array[self.seen] = values
        return array


def test_a_warm_start_takes_a_tenth_of_the_work():
    before, warm, cold = (Counted(data(share)) for share in (0.6, 0.7, 0.7))
    first = pt.fit(before, data()[before.seen], rng=0)
    pt.fit(warm, data(0.7)[warm.seen], initial=first, rng=0)
    pt.fit(cold, data(0.7)[cold.seen], rng=0)
    assert 0 < 10 * warm.products < cold.products


def test_a_fits_choices_are_kept_and_nothing_is_held_out(first):
    warm, cold = (pt.complete(data(0.7), initial=start, rng=0) for start in (first, None))
    assert warm.converged
    assert relative_error(warm.tensor, TRUTH) < 1.1 * relative_error(cold.tensor, TRUTH)
    assert relative_error(warm.tensor, TRUTH) < 0.95 * relative_error(first.tensor, TRUTH)
    assert warm.decay == first.decay
    assert (warm.held_out_error, warm.path) == (None, ()) and "warm start" in str(warm)
    assert pt.complete(data(0.75), initial=warm).held_out_error is None


@pytest.mark.parametrize(
    ("changed", "options"),
    [(data(noise=0.5), {}), (data(0.3), {}), (data(), {"rank": 2})],
    ids=["noisier", "fewer", "another rank"],
)
def test_otherwise_the_fit_is_the_one_from_scratch(first, changed, options):
    warm, cold = (pt.complete(changed, initial=start, rng=0, **options) for start in (first, None))
    np.testing.assert_equal((warm.tensor, warm.path), (cold.tensor, cold.path))


def test_a_tensor_that_has_seen_everything_does_not_flatter(first):
    fit = pt.complete(data(), initial=TRUTH + 0.1 * NOISE, rng=0)
    assert fit.held_out_error == first.held_out_error


def test_units_are_kept():
    factors, offsets = 10.0 ** np.arange(-5, 5), 1e3 * (np.arange(10) == 4)
    first = pt.complete(data() * factors + offsets, scale=2, rng=0)
    warm = pt.complete(data(0.7) * factors + offsets, initial=first)
    before, after = (
        relative_error((expand(f.tensor) - offsets) / factors, TRUTH) for f in (first, warm)
    )
    assert "standardized    mode 2" in str(warm) and warm.held_out_error is None and after < before


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"rank": 2, "ridge": 0}], ids=str)
def test_a_tensor_leads_to_an_exact_fit_of_scarce_data(options):
    case = plant("entries", (12,) * 3, (2,) * 3, count=130)
    near = (case.truth.core + 0.01, *case.truth.factors)
    fit = pt.fit(case.design, case.observations, initial=near, **options)
    assert case.error(fit.tensor) < 1e-9 and fit.held_out_error is None


def test_a_decomposition_starts_where_it_is_told():
    array = np.zeros((3, 3, 3))
    np.fill_diagonal(array, [3, 2, 1])
    second = pt.TuckerTensor(np.ones((1, 1, 1)), *[np.eye(3)[:, [1]] + 0.01] * 3)
    assert pt.decompose(array, 1, initial=second).tensor.norm() == pytest.approx(2)


def test_labels_are_matched_and_new_ones_allowed():
    first = pt.complete(HOLED[1:], 2, rng=0)
    for new in (HOLED[::-1], HOLED.T):
        warm = pt.complete(new, 2, initial=first)
        assert warm.held_out_error is None
        assert (
            relative_error(warm.tensor, FULL.reindex_like(new).transpose(*new.dims).values) < 1e-9
        )


def test_a_start_of_another_shape_is_refused(first):
    for start in (first, random_tucker((3, 3, 3), (1, 1, 1))):
        with pytest.raises(ValueError, match=r"initial has shape .* the data has \(13, 12, 10\)"):
            pt.complete(data()[1:], initial=start)


@pytest.mark.parametrize("rank", [4, 6])
def test_starting_again_at_a_generous_rank_leaves_the_holes_as_good(rank):
    truth = expand(random_tucker((18, 16, 14), (2, 2, 2), 5))
    rng = np.random.default_rng(rank)
    noisy = truth + 0.2 * truth.std() * rng.standard_normal(truth.shape)
    holed = np.where(rng.random(truth.shape) < 0.25, noisy, np.nan)
    fit = pt.complete(holed, rank, rng=0)
    error = relative_error(fit.tensor, truth)
    for _ in range(3):
        fit = pt.complete(holed, rank, initial=fit, rng=0)
        assert fit.converged and fit.rank == (rank,) * 3
        assert relative_error(fit.tensor, truth) < 1.1 * error < 0.15
