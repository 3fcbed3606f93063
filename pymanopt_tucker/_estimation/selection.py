"""Picking one model: a point on the path, or that point cut at a gap and refitted."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._problems.dispatch import model_of
from .._problems.growth import grown
from .._problems.measured import MeasuredModel
from .._problems.penalties import LocalDecay, LocalPenalty, Penalty, Ridge, WeightDecay
from .._support.arrays import Shape
from .._support.threads import in_parallel
from .._tensors.hosvd import truncate
from .._tensors.ranks import degrees_of_freedom, feasible_rank
from .._tensors.tucker import TuckerTensor
from .path import descent_from, is_scarce, model_at, paths, stronger_path, walk
from .spectrum import Spectrum
from .validation import EXACT, NOISY, Score, Validation

_PATIENCE = 2  # models in a row that do not lower the held-out loss
_NEGLIGIBLE = 0.01  # of a loss
_UNLEARNT = 0.8  # a relative loss that is hardly below that of the zero tensor
_RIDGE_OF_A_CUT = 0.3  # of its source's
_LEAST_FOR_THREADS = 5000  # observations


@dataclass(frozen=True, eq=False)
class Candidate:
    """One penalty, fitted to each fold and, last, to all the data.

    Attributes:
        fits: Each fit's point, with the penalty there.
        misfit: The relative loss of the last, on the observations that it was fitted to.
        rank: The rank of the last, without the directions that add nothing.
        active_rank: The same, without the directions that weight decay has crushed.
        is_exact: Whether it reproduces more observations than chance would let it.
    """

    penalty: Penalty
    fits: Sequence[LocalPenalty]
    score: Score
    misfit: float
    rank: Shape
    active_rank: Shape
    is_exact: bool

    @property
    def interpolates(self) -> bool:
        """Whether it predicts, and fits so closely that a weaker penalty would change little."""
        return self.misfit / _NEGLIGIBLE < self.score.loss < _UNLEARNT

    def is_far_from(self, tensor: TuckerTensor, at_most: float = 0.5) -> bool:
        """Whether the truth cannot be that far off, by this candidate's held-out error.

        With no penalty a run can grow a spike where little is observed, which no loss shows.
        """
        point = self.fits[-1].frame.point
        return point.distance(tensor) > min(2 * self.score.loss**0.5, at_most) * point.norm()


class Selection:
    """Chooses what `rank` and `ridge` leave open, and tells `report` of every candidate."""

    def __init__(
        self,
        validation: Validation,
        rank: Shape | None,
        ridge: float | None,
        report: Callable[[Candidate], None],
    ) -> None:
        self._validation, self._rank, self._ridge, self._report = validation, rank, ridge, report
        self._objective, self._count = validation.objectives[-1], validation.folds.count
        self._shape = self._objective.operator.shape
        self._limit = rank or feasible_rank(self._shape, self._shape)
        self._active_ranks: list[Shape] = []
        self._gaps: list[Shape | None] = []

    def winners(self) -> list[Candidate]:
        """The chosen model and, should that be a cut that fails, the best one on the path."""
        bests = []
        for penalties in paths(self._validation.scales, self._rank, self._count):
            bests.append(self._along(penalties))
            if bests[-1].is_exact or self._ridge is not None:  # the path then only makes a start
                break
            if bests[-1].penalty is penalties[0] and bests[-1].fits[-1].decay:
                bests.append(self._along(stronger_path(self._validation.scales)))
        best = min(bests, key=lambda each: (not each.is_exact, each.score.loss))
        if best.is_exact:
            return [best]
        if self._ridge is not None:
            ranks = [self._rank] if self._rank else [*self._active_ranks, best.rank]
            return [self._best_cut(best, ranks)]
        cut = self._best_cut(best, ranks) if (ranks := self._ranks_to_cut(best)) else best
        cut = cut if cut.is_exact else self._widened(cut, best)
        is_as_good = cut.rank != self._limit and not best.score.beats(cut.score, by=1.5)
        return [cut, best] if cut.is_exact or is_as_good else [best]

    def resumed(self, start: TuckerTensor, penalty: Penalty) -> Candidate:
        """One model from a given start, where nothing is held out."""
        if isinstance(penalty, WeightDecay):
            model = next(walk(self._objective, [penalty], self._rank, self._count, start))
        else:
            model = descent_from(model_at(self._objective, start, penalty), 6).roughly(30, 1e-3)
        return self._judged([model])

    def _ranks_to_cut(self, best: Candidate) -> list[Shape]:
        """Those that leave out no more than is mispredicted.

        The limit cuts nothing, but scarce data may be fitted exactly there though the folds fail.
        """
        spectrum, limit = Spectrum(best.fits[-1].frame.point), self._limit
        ranks = [
            r for r in self._gaps if r and r != limit and spectrum.left_out(r) <= best.score.loss
        ]
        is_close = is_scarce(self._shape, limit, self._count) and self.is_determined(limit)
        return [*ranks, limit] if is_close and self._objective.loss.has_units else ranks

    def _along(self, penalties: Sequence[Penalty]) -> Candidate:
        """The best point on one path, or an exact fit that ends it early."""
        walks = [walk(o, penalties, self._rank, self._count) for o in self._validation.objectives]
        best = before = self._judged(self._each(next, walks))
        failures, tried = 0, set()
        for _ in penalties[1:]:
            latest = self._judged(self._each(next, walks))
            gain = 1 - latest.score.loss / (best.score.loss or 1)
            if gain > _NEGLIGIBLE / 2:
                before, best = best, latest
            self._gaps.append(rank := self._gap(latest))
            # While the penalty's bias is all of the error, the data may have no noise.
            if rank and rank not in tried and gain > 0.7 and latest.score.loss < 1e-3:
                tried.add(rank)
                if not self._ridge and (cut := self._cut(latest, rank)).is_exact:
                    return cut
            if gain > _NEGLIGIBLE:
                failures = 0
            elif latest is not best and latest.interpolates:
                break
            elif not self._is_too_soon(latest):
                failures += 1 if gain > -5 * _NEGLIGIBLE else _PATIENCE
            if failures >= _PATIENCE or self._is_far_enough(latest):
                break
        settled = self._settled(best)
        return before if before is not best and before.score.loss < settled.score.loss else settled

    def _settled(self, candidate: Candidate) -> Candidate:
        """Scored anew if more steps lead far: a few can stop halfway to an overfitted minimum."""

        def continued(at: int) -> MeasuredModel:
            objective, fit = self._validation.objectives[at], candidate.fits[at]
            model = model_of(replace(objective, penalty=candidate.penalty), fit.frame, previous=fit)
            return descent_from(model, 1).roughly(30, _NEGLIGIBLE)

        if not (candidate.fits[-1].decay and self._validation.folds.held_out):
            return candidate
        whole, others = continued(-1), range(len(candidate.fits) - 1)
        if candidate.is_far_from(whole.frame.point, at_most=candidate.score.loss**0.5 / 2):
            return self._judged([*self._each(continued, others), whole])
        return replace(candidate, fits=[*candidate.fits[:-1], whole.penalty])

    def _gap(self, candidate: Candidate) -> Shape | None:
        """The rank at the gaps of a spectrum, unless that ends where the rank has yet to grow."""
        point = candidate.fits[-1].frame.point
        rank = Spectrum(point).at_gaps(candidate.active_rank)
        if not rank or any(a == b < c for a, b, c in zip(rank, point.rank, self._limit)):
            return None
        return rank if self.is_determined(rank) else None

    def _is_too_soon(self, candidate: Candidate) -> bool:
        """Whether the penalty still hides a component that the data could show.

        The benefit of the doubt lasts longer while nothing is learnt, or nothing overfitted.
        """
        loss, scales = candidate.score.loss, self._validation.scales
        is_idle = candidate.misfit > 0.9 * loss or loss > _UNLEARNT
        if isinstance(candidate.penalty, Ridge):
            return is_idle and candidate.penalty.strength > _NEGLIGIBLE * scales.parabola[0]
        faintest = loss * sum(self._shape) / self._count
        return scales.relative(candidate.penalty.strength) > faintest / (10 if is_idle else 1)

    def _is_far_enough(self, candidate: Candidate) -> bool:
        """Whether a path that nothing is held out from has made its start."""
        if self._validation.folds.held_out or not self._rank:
            return candidate.score.loss <= EXACT
        weak = 1e-4 if is_scarce(self._shape, self._rank, self._count) else 1e-2
        is_start = candidate.penalty.strength < (
            weak if candidate.active_rank == self._rank else 1e-6
        )
        return is_start or isinstance(candidate.penalty, Ridge)

    def _best_cut(self, source: Candidate, ranks: Iterable[Shape]) -> Candidate:
        """From small to large. A larger one must win by more than chance."""
        first, *others = sorted(set(ranks), key=lambda r: (degrees_of_freedom(self._shape, r), r))
        best, failures = self._cut(source, first), 0
        for rank in others:
            if best.is_exact or failures == _PATIENCE:
                break
            cut = self._cut(source, rank)
            wins = cut.is_exact or cut.score.beats(best.score, by=0.5) or best is source
            best, failures = (cut, 0) if wins else (best, failures + 1)
        return best

    def _widened(self, cut: Candidate, source: Candidate) -> Candidate:
        """Under noise, a weak direction can lie below the gap. A cut far behind is let be."""
        spectrum = Spectrum(source.fits[-1].frame.point)
        while cut is not source and NOISY < cut.score.loss < 1.25 * source.score.loss:
            rank = feasible_rank(spectrum.after(cut.rank), self._limit)
            wider = source if rank == cut.rank else self._cut(source, rank)
            if wider is source or not wider.score.beats(cut.score, by=2):
                break
            cut = wider
        return cut

    def _cut(self, source: Candidate, rank: Shape) -> Candidate:
        """The source at a hard rank, or itself if that goes wrong.

        Unless a ridge is given there is none, but for a noisy likelihood, whose maximum overshoots.
        """
        ridge = self._ridge
        if ridge is None and not self._objective.loss.has_units and source.score.loss > NOISY:
            ridge = _RIDGE_OF_A_CUT * source.fits[-1].ridge

        def refitted(at: int) -> MeasuredModel:
            objective, point = self._validation.objectives[at], source.fits[at].frame.point
            lower = truncate(point, feasible_rank(rank, point.rank))
            model = grown(model_at(objective, lower, Ridge(ridge or 0.0)), rank)
            return descent_from(model, 6).roughly(30, 1e-3)

        models = self._each(refitted, range(len(source.fits)))
        point, operator = models[-1].frame.point, self._objective.operator
        if self._validation.scales.misfit(models[-1]) <= EXACT:  # only holes can then hide a spike
            is_lost = operator.reads_entries and source.is_far_from(point, at_most=2)
        else:
            is_lost = source.is_far_from(point)
        return source if is_lost and ridge is None else self._judged(models)

    def is_determined(self, rank: Shape) -> bool:
        """Whether there are so many measurements that chance fits none of this rank exactly."""
        return self._count > 1.2 * degrees_of_freedom(self._shape, rank) + 10

    def _judged(self, models: list[MeasuredModel]) -> Candidate:
        fit, score = models[-1].penalty, self._validation.score(models)
        misfit, rank = self._validation.scales.misfit(models[-1]), fit.frame.point.rank
        active, is_exact = rank, False
        if isinstance(fit, LocalDecay):
            active = feasible_rank(fit.active_rank, rank)
            rank = Spectrum(fit.frame.point).within(_NEGLIGIBLE * misfit)
            self._active_ranks.append(active)
        elif misfit <= EXACT and not fit.strength and self._objective.loss.has_units:
            rank = Spectrum(truncate(fit.frame.point, rank)).within(EXACT)
            is_exact = self.is_determined(rank) or (score.loss <= EXACT and len(models) > 1)
        fits, penalty = [model.penalty for model in models], models[-1].objective.penalty
        self._report(candidate := Candidate(penalty, fits, score, misfit, rank, active, is_exact))
        return candidate

    def _each(
        self, work: Callable[[Any], MeasuredModel], parts: Sequence[Any]
    ) -> list[MeasuredModel]:
        """Covariates have threads of their own, and small arrays are all interpreter."""
        is_large = self._objective.operator.reads_entries and self._count > _LEAST_FOR_THREADS
        return in_parallel(work, parts) if is_large else [work(part) for part in parts]
