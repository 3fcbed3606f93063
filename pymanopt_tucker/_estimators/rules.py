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
    #: A fold holds out one of so many parts. With fewer, it has so much less data than the refit
    #: that it favours too much shrinkage.
    parts: int = 10
    #: Folds are added until they hold out this many observations, in this many independent blocks.
    #: More make the choice surer, and each costs a whole path.
    enough_observations: int = 1000
    enough_blocks: int = 100
    #: Samples count as replicates of treatments once each treatment has this many, on average.
    replicates: int = 3
    #: A shape of hole is imitated if it has this share of the holes, and if its runs outnumber
    #: those of chance by this many standard errors.
    least_pattern: float = 0.02
    pattern_errors: float = 3
    #: An outage is a slice that lacks this share of its entries, and this many times as many as the
    #: lower quartile of the slices. Outages are imitated if they hold this share of the holes, and
    #: this many sound slices can take copies of them.
    outage_size: float = 0.25
    outage_contrast: float = 3
    outage_share: float = 0.6
    fewest_sound_slices: int = 5
    #: A slice with fewer entries than this lacks a large share of them by chance.
    smallest_outage_slice: int = 20

    # The standardization.
    #: Two neighbouring slices are different variables if their spreads differ by this factor, or
    #: their offsets by half as many spreads. Less is common within one variable.
    gross_units: float = 15
    #: The share of a mode's neighbours that must differ so. Among thousands, some do by chance.
    gross_share: float = 0.01
    #: The fewest observations that tell a variable's units.
    #: Half of a mode's slices must have so many.
    fewest_for_units: int = 10
    #: A Huber threshold above this turns off the detection of variables. In standard units it
    #: would clip almost nothing.
    widest_threshold: float = 3
    #: Under a robust loss, no value is larger than this many times the median size.
    farthest_outlier: float = 1e8
    #: Main effects are tried where the loss is above this. Elsewhere the tensor learns them itself.
    mostly_noise: float = 0.5
    #: The sweeps over the modes that fit them.
    effect_sweeps: int = 8

    # The try for an exact fit.
    #: A loss that only rounding explains.
    exact: float = 1e-20
    #: The try ends at this rank, or at a rank that leaves more than this share of the misfit. To go
    #: further would slow down every fit of noisy data.
    highest_exact_rank: int = 8
    exact_progress: float = 0.5

    # A path.
    #: The first λ of weight decay. A stronger one makes directions inactive for too long.
    first_decay: float = 0.06
    #: The same for data that is mostly noise, of which even that λ may fit some.
    first_decay_under_noise: float = 0.375
    #: The share of the counts, the largest, that do not add to the curvature by which λ is scaled.
    huge_counts: float = 0.02
    #: After weight decay, a ridge starts this many times above the one that its fit suggests.
    ridge_margin: float = 16
    #: The first ridge, in units of the loss's curvature. It shrinks the estimate almost to zero.
    first_ridge: float = 100
    #: On the way down to a given ridge, those weaker than this, in the same units, are skipped.
    weak_ridge: float = 0.01
    #: The ratio of each penalty to the one before, and the most penalties on a path.
    ratio: float = 0.4
    longest_path: int = 40
    #: The floor δ of weight decay is this times λ^((1+a)/d). A higher one fits more of the noise,
    #: and a lower one makes inactive directions slower to revive.
    floor: float = 0.05
    #: A step fails if it lowers the held-out loss by less than the first share, and the training
    #: loss by more than the second.
    least_gain: float = 0.01
    least_fitting: float = 0.02
    #: The failures that end a path. The loss often rises a little where the fit begins to reproduce
    #: its training data, and then falls again.
    patience: int = 2
    #: One failure ends it if the loss has risen significantly and by the first share, or if the fit
    #: interpolates: its training loss is then the second share of its held-out loss.
    clear_rise: float = 0.05
    interpolating: float = 0.01
    #: A path ends below this loss, which is near single precision. Hard ranks go on from there.
    least_loss: float = 1e-10
    #: For classes it ends below this one, as a weaker penalty then only adds confidence.
    least_loss_of_classes: float = 1e-3
    #: A model that starts from the best fit is dropped once this many steps, each gaining as much
    #: as its latest, would not catch up. Its first step counts as gaining this share.
    catching_up: float = 2
    first_gain: float = 0.05

    # The choice.
    #: The handicap, in standard errors, for a guess of units or of smooth modes. Main effects,
    #: which are tried only on data that is mostly noise, have minus as much.
    structure_handicap: float = 1.0
    #: The first hard rank and the plain ridge have minus this handicap.
    rank_handicap: float = 1.5
    #: This is added for each later gap, for each step from a gap, and for a separate intercept.
    wider_handicap: float = 1.0
    #: A difference of fewer standard errors than this is winsorized: this share of its blocks,
    #: the largest, is capped. More would slight the large values of skewed data.
    significant: float = 2
    winsorized: float = 0.01
    #: Under a robust loss, an observation is an outlier to a fit at this many times the usual loss.
    outlying: float = 50
    #: A standard error counts as at most this share of the loss, lest a spike pass for chance.
    most_standard_error: float = 0.1

    # Hard ranks.
    #: The ratio of neighbouring singular values that makes a gap.
    gap: float = 2.5
    #: A direction enters with the one before it if its singular value is this share of that one's.
    alike_directions: float = 0.8
    #: Ranks are also tried beside an intercept that is this share of a typical entry.
    large_intercept: float = 0.1
    #: A rank is tried if there are this many measurements for each unknown, and this many to spare.
    #: With fewer, a fit with no penalty is slow, and poor.
    determined: float = 2
    spare_measurements: int = 10
    #: Without noise this many for each unknown will do, and an exact fit is then no accident.
    exactly_determined: float = 1.2
    #: Under a likelihood whose loss exceeds `noisy`, a hard rank keeps `light_ridge` of the ridge.
    noisy: float = 0.1
    light_ridge: float = 0.3

    # The refit.
    #: A hard rank strays if it ends this many times farther from the best penalized fit than that
    #: fit's held-out loss says the truth can be.
    most_straying: float = 2
    #: Weight decay ends once, on the fold's training data, its misfit is below the validated fit's
    #: by this share of that fit's bulk. Near the decay at which noise becomes active, more steps
    #: would go on to fit that.
    most_drift: float = 0.1
    #: Weak directions are dropped from the result while that adds at most this share to the misfit.
    harmless_trimming: float = 0.01

    # Smooth modes.
    #: A mode looks ordered if a slice is more like its neighbour than like a far slice in this
    #: share of the comparisons, and by this many standard errors above chance. Each slice is
    #: compared with this many far ones. A false alarm costs only time.
    least_likeness: float = 0.6
    likeness_errors: float = 2.5
    rivals: int = 6
    #: A smooth model starts at this λ or a stronger one. A weaker one is slow to move the holes.
    first_smooth_decay: float = 3e-4
    #: A frequency's power is averaged over those within this share of it.
    bandwidth: float = 0.15
    #: The floor's spectrum at the frequency ω is (cutoff + ω²)⁻², rescaled to have this mean.
    matern_cutoff: float = 0.01
    matern_mean: float = 3
    #: The same cutoffs for interpolating a factor's rows. They give ranges of 30, 6 and 1 slices.
    kriging_cutoffs: tuple[float, ...] = (1e-3, 0.03, 0.5)
    #: One in so many rows is hidden, and interpolation must leave less than this share of the
    #: squared error that the mean row leaves there.
    hidden_row: int = 4
    interpolation_gain: float = 0.8

    # Which solver.
    #: The full tensor is held if it has at most this many entries for each observed one.
    densest: float = 40
    #: For a given `smooth`, it is also held if it has at most this many entries.
    small_array: int = 2**23
    #: For covariates, it is held if it has few coefficients, or if the covariates have few values.
    few_coefficients: int = 1500
    most_covariates: int = 2**23
    #: The manifold is quicker once a change of basis takes more multiplications than this.
    most_work: float = 1e9
    #: For a matrix or a long mode, the limit is this many for each observed entry,
    work_per_entry: float = 3000
    #: but never lower than this.
    slight_work: float = 3e7
    #: Smooth modes have no other solver, so their limit is higher.
    most_work_if_smooth: float = 5e9
    #: Folds run in threads from this many entries on.
    fewest_for_threads: int = 5000

    # The work at each setting. More gains little, as the next setting carries on from it.
    #: The most steps under weight decay, or on the full array.
    steps: int = 3
    #: The gain of a step that ends them early, and that ends the search for an intercept or other
    #: coefficients. Twice as much is too soon on mostly noise, where every gain is small.
    idle_step: float = 0.01
    #: The most iterations of conjugate gradients in such a step.
    inner_iterations: int = 8
    #: The same on the full array, for entries whose weights or curvatures differ. With fewer, the
    #: fit lags behind the path where those span orders of magnitude.
    inner_if_uneven: int = 48
    #: The same on the full array, for covariates.
    inner_for_covariates: int = 16
    #: The relative residual that ends the iterations. It is small, as the holes converge last.
    inner_tolerance: float = 0.01
    #: On the manifold with no weight decay: the most steps, the gain that ends them, and the most
    #: iterations in each. An exact fit must have room to reach rounding.
    steps_at_a_rank: int = 30
    idle_step_at_a_rank: float = 0.03
    inner_iterations_at_a_rank: int = 48
    #: The gain that ends a refit under weight decay, whose minimum predicts no better than the
    #: iterates before it.
    settled_under_decay: float = 3e-3
    #: The same under a ridge on the full array, whose minimum a user can check.
    settled_under_ridge: float = 1e-10
    #: The momentum on the full array: this share of the last step is added, unless that raises
    #: the misfit by more than `overshoot` times κs².
    momentum: float = 0.6
    overshoot: float = 1e-3
    #: A step must gain this share of what its slope promises. Newton's step on a parabola gains a
    #: half. With much less, steps under the Huber loss swing from one side to the other.
    armijo: float = 0.3
    #: A long mode holds the eigenvectors whose eigenvalues are above this share of the floor δ.
    #: A lower share also holds those of the noise, which are many and make each step slow.
    faint: float = 0.5
    #: The sweeps that learn a first covariance.
    first_sweeps: int = 4
    #: New observations are learnt under a damping that starts at this λ, and falls by this factor.
    first_damping: float = 0.01
    damping_stride: float = 6
    #: On the manifold: the rank is this many times the active one, plus two.
    rank_margin: float = 1.5
    #: With fewer observations than this for each unknown, a plain run can fail. While they are few
    #: enough to be cheap, it then takes this many times the steps and the iterations.
    scarce: float = 12
    few_observations: int = 100_000
    effort_if_scarce: int = 3

    # A warm start.
    #: It keeps its choices while the noise's variance is within this factor of the earlier fit's,
    #: which is less than one step of the path.
    alike_noise: float = 2
    #: The same for the number of observations. At this factor, kept choices cost up to a tenth.
    alike_count: float = 1.5
    #: It has grown a spike at the holes if it moves by this share of its norm.
    warm_straying: float = 0.5

    # `loss="huber"`, and the warnings.
    #: The threshold in spreads of the noise, which is 95% efficient under Gaussian noise, and the
    #: most fits that refine it.
    huber_spreads: float = 1.35
    huber_passes: int = 3
    #: Another fit is worth its time if its threshold would be below this share of the last.
    huber_progress: float = 0.5
    #: The ratio of two successive distances from the median, beyond which outliers are gross.
    outlier_gap: float = 5
    #: So many distances must lie below the gap, or they would not show what is ordinary.
    fewest_ordinary: int = 5
    #: The outliers' largest share of the observations, unless they all have one value.
    most_outliers: float = 0.1
    #: Far values that repeat are taken for codes if they are at most so many different ones.
    most_codes: int = 3
    #: A part of the data that is not connected to the rest counts if it has this share of the
    #: observations, or of the slices of both modes.
    large_part: float = 0.05
    #: A smooth mode links the parts if this share of its neighbouring slices lie in different ones.
    interleaved: float = 0.05
    #: A fit that lowers the constant's loss by less than this predicts no better than the mean.
    useful_gain: float = 0.01


RULES = Rules()
