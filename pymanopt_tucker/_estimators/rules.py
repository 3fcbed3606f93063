"""The thresholds of the estimator, in one record, each with what it trades.

One setting serves all data. docs/accuracy.md says on which data it was chosen.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    """The estimator's thresholds.

    The level of a *loss* is given as a share of the best constant's. A change of a loss is given as
    a share of the loss that it is compared with.
    """

    # The folds.
    #: A fold holds out one of so many parts. With fewer, it has so much less data than the whole
    #: that it favours too much shrinkage.
    parts: int = 10
    #: Folds are added until they hold out this many observations, in this many independent pieces.
    #: More make the choice surer, and each costs a whole path.
    enough_observations: int = 1000
    enough_pieces: int = 100
    #: A run of holes is moved whole if runs as long are this many times commoner than by chance.
    beyond_chance: float = 2
    #: Samples count as replicates of treatments once each treatment has this many, on average.
    replicates: int = 3

    # Variables in units of their own.
    #: Two neighbouring slices are different variables if their spreads differ by this factor, or
    #: their offsets by half as many spreads. Less is common within one variable.
    gross_units: float = 15
    #: The share of a mode's neighbours that must differ so. Among thousands, some do by chance.
    gross_share: float = 0.01
    #: The fewest observations that tell what is ordinary, in a variable or a hole, or below a gap.
    fewest_ordinary: int = 10

    # Outliers.
    #: The ratio of two successive distances from the median, beyond which values are suspects.
    outlier_gap: float = 5
    #: Suspects are taken for codes if they have at most so many different values.
    most_codes: int = 3
    #: Other suspects are a part of the signal if they outnumber this share of the ordinary values.
    most_outliers: float = 0.1
    #: The threshold of `loss="huber"` in spreads of the noise. It is 95% efficient if that is
    #: Gaussian.
    huber_spreads: float = 1.35

    # The try for an exact fit.
    #: A loss that only rounding explains.
    exact: float = 1e-20
    #: The try ends at this rank, or at a rank that leaves more than this share of the misfit. To go
    #: further would slow down every fit of noisy data.
    highest_exact_rank: int = 8
    exact_progress: float = 0.5

    # Where a path begins.
    #: The first λ of weight decay. A stronger one makes directions inactive for too long.
    first_decay: float = 0.06
    #: The same beside slice means, which may leave little but noise.
    first_decay_if_centred: float = 0.375
    #: A model that starts from another's fit begins at this λ or a stronger one. A weaker one is
    #: slow to move the holes.
    weakest_start: float = 3e-4
    #: A fit whose loss is above this has fitted mostly noise, and no other model starts from it.
    mostly_noise: float = 0.5
    #: The first ridge, in units of the loss's curvature. It shrinks the estimate almost to zero.
    first_ridge: float = 100

    # The penalty along a path.
    #: The ratio of each penalty to the one before.
    ratio: float = 0.4
    #: The floor δ of weight decay is this times λ^((1+a)/d). A higher one fits more of the noise,
    #: and a lower one makes inactive directions slower to revive.
    floor: float = 0.1
    #: The share of the counts, the largest, that do not add to the curvature by which λ is scaled.
    huge_counts: float = 0.1
    #: Under weight decay, the classes in an array are moved this share of the way to their mean.
    #: With less the fit grows overconfident, and with more it cannot be sure of anything.
    softening: float = 0.05

    # Where a path ends.
    #: The least change of a loss that matters. A step fails if it lowers the training loss by more,
    #: and the held-out loss by less. The result sheds weak directions that together matter less.
    least_gain: float = 0.01
    #: The failures that end a path. The loss often rises a little where the fit begins to reproduce
    #: its training data, and then falls again.
    patience: int = 2
    #: A change of the held-out loss that is no accident. One such rise ends a path.
    clear_change: float = 0.05
    #: A path ends below this loss, which is near single precision. Hard ranks go on from there.
    least_loss: float = 1e-10
    #: For classes it ends below this one, as a weaker penalty then only adds confidence.
    least_loss_of_classes: float = 1e-3

    # Hard ranks.
    #: The ratio of neighbouring singular values that makes a gap.
    gap: float = 2.5
    #: A rank is tried if there are this many measurements for each unknown. With fewer, a fit with
    #: no penalty is slow and poor, and an exact one may be an accident.
    determined: float = 1.5

    # Smooth modes.
    #: A mode looks ordered if a slice is more like its neighbour than like a far slice, by this
    #: many standard errors above chance. Each slice is compared with this many far ones. A false
    #: alarm costs only time.
    likeness_errors: float = 2.5
    rivals: int = 6
    #: A frequency's power is averaged over those within this share of it.
    bandwidth: float = 0.15
    #: The floor's spectrum at the frequency ω is (cutoff + ω²)⁻², rescaled to have this mean.
    matern_cutoff: float = 0.01
    matern_mean: float = 2
    #: The same cutoffs for interpolating a factor's rows. They give ranges of 30, 6 and 1 slices.
    kriging_cutoffs: tuple[float, ...] = (1e-3, 0.03, 0.5)

    # Which solver.
    #: The full tensor is held if it has at most this many entries for each observed one.
    densest: float = 40
    #: So many values, or multiplications, are too few to be worth avoiding.
    small: int = 2**23
    #: For covariates, the full tensor is held if they are `small`, or if it has this few entries.
    few_coefficients: int = 1500
    #: The manifold is quicker once a change of basis takes more multiplications than this.
    most_work: float = 2.5e9
    #: For a matrix or a long mode, the limit is this many for each observed entry.
    work_per_entry: float = 3000
    #: Folds run in threads from this many entries on.
    fewest_for_threads: int = 5000

    # The work at each setting. More gains little, as the next setting carries on from it.
    #: The most steps under weight decay, or on the full array.
    steps: int = 3
    #: The same on the manifold with no weight decay, where an exact fit must reach rounding.
    steps_at_a_rank: int = 30
    #: The gain of a step that ends any but an exact solve. Twice as much is too soon on mostly
    #: noise, where every gain is small.
    idle_step: float = 0.01
    #: The gain that ends a fit under a ridge on the full array, whose minimum a user can check.
    settled_under_ridge: float = 1e-10
    #: The most iterations of conjugate gradients in a step under weight decay.
    inner_iterations: int = 8
    #: The same where the preconditioner is poor: at a hard rank, or for entries whose weights or
    #: curvatures differ.
    most_inner_iterations: int = 32
    #: The relative residual that ends the iterations. It is small, as the holes converge last.
    inner_tolerance: float = 0.01
    #: The momentum on the full array: this share of the last step is added.
    momentum: float = 0.6
    #: A step must gain this share of what its slope promises. Newton's step on a parabola gains a
    #: half. With much less, steps under the Huber loss swing from one side to the other.
    armijo: float = 0.3
    #: The rounds of an alternation that need only be rough, as for slice means or a covariance.
    sweeps: int = 4
    #: On the manifold: the rank is this many times the active one, plus two.
    rank_margin: float = 1.5
    #: With fewer observations than this for each unknown, a plain run can fail. That is worth more
    #: work while they are few enough to be cheap.
    scarce: float = 12
    few_observations: int = 100_000
    #: The factor by which the work at a setting departs from the usual. It is more for such scarce
    #: data, and less for an array whose change of basis is within this factor of `most_work`.
    effort: int = 3

    # A warm start, and parts that are not connected.
    #: A warm start keeps its choices while the number of observations, and the spread of the noise,
    #: are within this factor of the earlier fit's. At this factor, kept choices cost up to a tenth.
    alike: float = 1.5
    #: A part of the data counts if it has this share of the observations, or of the slices. A
    #: smooth mode links the parts if this share of its neighbouring slices lie in different ones.
    large_part: float = 0.05


RULES = Rules()
