"""Choosing the rank and the ridge by held-out loss, each model starting from a neighbour."""

from collections.abc import Iterator, Sequence
from math import prod

from .._support.arrays import Shape
from .._tensors.ranks import degrees_of_freedom
from .growth import neighbour, rising_ranks
from .validation import Candidate, Validation

_FIRST_RIDGE = 0.3  # in the unit of `Scales.ridge`, as are the next three
_LARGEST_RIDGE = 1e3
_SMALLEST_RIDGE = 1e-9
_WEAKEST_PULL = 3e-3
_RIDGE_RATIO = 3.0
_NEGLIGIBLE = 1e-3  # a relative change of the held-out loss
_MARGIN = 0.25  # standard errors by which a larger model must win
_PATIENCE = 2  # ranks in a row that fail, before growth ends


class Search:
    """A local search on held-out loss.

    Args:
        validation: Fits and scores the candidates.
        ridge: The ridge, or `None` to choose it.
        count: The number of distinct measurements.
    """

    def __init__(self, validation: Validation, ridge: float | None, count: int) -> None:
        self._validation, self._ridge, self._count = validation, ridge, count
        self._unit = validation.scales.ridge
        self._shape = validation.objective.design.shape

    def at_rank(self, rank: Shape) -> Candidate:
        """The best ridge for a rank, which is reached by growth."""
        *simpler, last = self._growing(rank)
        # A lower rank stands in for the one asked for only if it is far better.
        if (lean := self._lean(last, simpler, rank)).loss < last.loss / 100:
            return lean
        return self._with_best_pull(last, simpler)

    def over_ranks(self) -> Candidate:
        """Grow all modes together while that helps, then adjust one mode at a time."""
        stages = self._growing(self._shape)
        best, failures = next(stages), 0
        grown = [best]
        for candidate in stages if not best.is_exact else ():
            grown.append(candidate)
            best, failures = (candidate, 0) if self._wins(candidate, best) else (best, failures + 1)
            is_too_large = candidate.interpolates or candidate.loss > 2 * best.loss
            if best.is_exact or is_too_large or failures == _PATIENCE:
                break
        if self._wins(lean := self._lean(best, grown, self._shape), best):
            best = lean
        best = self._polished(self._with_best_pull(best, grown), self._shape)
        if best.anchor is None:
            return best
        # At the new rank the pull's bias may be all the error that is left.
        released = self._with_best_ridge(self._validation.pulled(best, None, 0.0))
        return self._polished(released, self._shape) if _improves(released, best) else best

    def _lean(self, candidate: Candidate, stages: Sequence[Candidate], limit: Shape) -> Candidate:
        """For a candidate that interpolates, the best rank near the last stage that does not.

        Spare directions are free at the holes, and truncation cannot tell them from the rest.
        """
        sound = [s for s in stages if not s.interpolates and prod(s.rank) < prod(candidate.rank)]
        return self._polished(sound[-1], limit) if candidate.interpolates and sound else candidate

    def _polished(self, best: Candidate, limit: Shape) -> Candidate:
        """Adjust the rank and the ridge in turn, until neither changes."""
        tried = {best.rank}
        while (improved := self._adjusted(best, tried, limit)) is not best:
            best = self._with_best_ridge(improved)
        return best

    def _growing(self, limit: Shape) -> Iterator[Candidate]:
        ranks = rising_ranks(limit)
        ridge = _FIRST_RIDGE * self._unit if self._ridge is None else self._ridge
        candidate = self._with_best_ridge(self._validation.start(next(ranks), ridge))
        yield candidate
        for rank in ranks:
            candidate = self._with_best_ridge(self._at(candidate, rank))
            yield candidate

    def _adjusted(self, best: Candidate, tried: set[Shape], limit: Shape) -> Candidate:
        """One sweep over the modes: each goes down, or else up, for as long as it wins."""
        for mode in range(len(self._shape)):
            for upward in (False, True):
                while (rank := neighbour(best.rank, mode, upward, limit)) not in tried:
                    if upward and best.is_exact:
                        break
                    tried.add(rank)
                    candidate = self._at(best, rank)
                    if not self._wins(candidate, best):
                        break
                    best = candidate
        return best

    def _at(self, candidate: Candidate, rank: Shape) -> Candidate:
        return self._validation.moved(candidate, rank, candidate.ridge)

    def _wins(self, challenger: Candidate, holder: Candidate) -> bool:
        """The model with more parameters must be better by more than chance would make it."""
        small, large = sorted(
            (holder, challenger), key=lambda c: degrees_of_freedom(self._shape, c.rank)
        )
        if small.is_exact or large.loss >= small.loss:
            return challenger is small
        if small.loss > 2 * large.loss:
            return challenger is large
        gains = small.losses - large.losses
        margin = max(_MARGIN * gains.std() * len(gains) ** 0.5, _NEGLIGIBLE * small.loss)
        return challenger is (large if small.loss - large.loss > margin else small)

    def _with_best_ridge(self, candidate: Candidate) -> Candidate:
        """Walk the ridge down while that helps, and if it never does, up."""
        if self._ridge is not None:
            return candidate
        best = self._with_less_ridge(candidate)
        while best is candidate and not best.is_exact and best.ridge < _LARGEST_RIDGE * self._unit:
            ridge = max(_RIDGE_RATIO * best.ridge, self._least_ridge(best))
            trial = self._validation.moved(best, best.rank, ridge)
            if _improves(trial, best):
                best = candidate = trial
            else:
                break
        return best

    def _with_less_ridge(self, best: Candidate) -> Candidate:
        ratio = _RIDGE_RATIO
        while best.ridge > 0:
            ridge = best.ridge / ratio
            ridge *= ridge >= self._least_ridge(best)
            trial = self._validation.moved(best, best.rank, ridge)
            if not _improves(trial, best):
                break
            # While the ridge's bias is all of the error, as on noiseless data, go faster.
            gain = best.loss / max(trial.loss, 1e-3 * best.loss)
            best, ratio = trial, _RIDGE_RATIO * (gain if gain > _RIDGE_RATIO else 1)
        return best

    def _with_best_pull(self, candidate: Candidate, stages: Sequence[Candidate]) -> Candidate:
        """Shrink towards the first stage of the growth or a middle one, where that helps.

        Real data has a few dominant components. A ridge strong enough to steady the weak ones
        would bias those, and a pull towards a fit that already has them does not.
        """
        simpler = [
            stage
            for stage in stages
            if prod(stage.rank) < prod(candidate.rank) and stage.loss > candidate.loss
        ]
        if self._ridge is not None or candidate.is_exact or not simpler:
            return candidate
        best = candidate
        for anchor in dict.fromkeys([simpler[0], simpler[len(simpler) // 2]]):
            # The posterior mode's pull, if what the anchor lacks is Gaussian.
            share = degrees_of_freedom(self._shape, candidate.rank) / self._count
            pull = share * candidate.loss / (anchor.loss - candidate.loss)
            if pull > _WEAKEST_PULL:
                trial = self._validation.pulled(best, anchor, min(pull, 1) * self._unit)
                best = trial if _improves(trial, best) else best
        if best is candidate:
            return best
        start = self._with_less_ridge(best)
        best = self._with_pull_scaled(start, _RIDGE_RATIO)
        return self._with_pull_scaled(start, 1 / _RIDGE_RATIO) if best is start else best

    def _with_pull_scaled(self, best: Candidate, ratio: float) -> Candidate:
        trial = self._validation.pulled(best, best.anchor, ratio * best.pull)
        return self._with_pull_scaled(trial, ratio) if _improves(trial, best) else best

    def _least_ridge(self, candidate: Candidate) -> float:
        """Below this a ridge cannot be told from zero at the candidate's level of noise."""
        return self._unit * max(1e-3 * min(candidate.loss, 1), _SMALLEST_RIDGE)


def _improves(trial: Candidate, best: Candidate) -> bool:
    return trial.loss < (1 - _NEGLIGIBLE) * best.loss
