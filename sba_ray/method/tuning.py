"""The constants that steer the default's statistics and a search, each with its reason.

docs/internals/estimation.md and search.md have the formulas that they enter.
scripts/experiments/ablation.py measures what each is worth.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    """A procedure carries one of these as its `tuning`."""

    # Worlds
    worlds_until: float = 0.25
    """A stage runs in worlds while the inputs' effects are unresolved by over this share of the
    variance from simulation. A pair shares its noise, so it adds half as much to a mean."""
    most_worlds: int = 16
    """Pairs of a design in one stage. Each side is a call of its own, even if vectorised."""
    minor_share: float = 0.35
    """The inputs that together have no more of the variance than this get a pair to themselves."""
    screening_margin: float = 3.0
    """Such pairs lower an input's variance only to this many times what they show."""

    # Slopes
    least_signal: float = 0.5
    """An input's prior variance is at least this share of the noise in its slopes, so that an
    effect too small to have shown is not taken for none."""
    unexplained_rows: float = 0.5
    """A residual variance counts so many more rows that the regression did not explain. Without
    them, as many features as rows would seem to leave no noise."""
    slope_margin: float = 2.5
    """Multiplies the slopes' posterior variance, which leaves out that their prior is estimated."""
    sign_margin: float = 2.0
    """Multiplies what the few features that are random signs say the others miss."""
    forgetting: float = 0.1
    """A stage has the weight 1 / (1 + this × D²), where D is its squared distance from θ̂ in units
    of its regressors' scatter: a line's bias grows as D."""
    curvature: float = 0.4
    """The share of a mean's move to θ̂ that counts as its error, since a line falls short of a curve
    such as a queue's wait. A goal is spared this: its gaps cancel most of it."""

    # Noise
    steepest_loading: float = 2.0
    """A loading on the parent is not believed beyond this many times the ratio of their deviations.
    A stock that ran short while its parent did not would else be put far below all its outputs."""
    unpaired_rows: float = 1.0
    """Designs that have moved together n times may still part once in n. So a paired variance
    counts so many more rows, or events if the noise comes in those, with no correlation."""
    pooled_degrees: float = 100.0
    """The most degrees of freedom that a variance gains from those of the other designs."""
    event_deviations: float = 2.5
    """A variance that rests on few events is taken at a count this many deviations higher, as in
    a score interval: where the events were too few, the mean is off and the variance small."""
    ordinary_kurtosis: float = 9.0
    """The exponential distribution's. Beyond it, noise counts as coming in events."""
    most_skew: float = 0.4
    """Caps k √V, a third of an error's skewness, beyond which a second-order form is no guide."""

    # Measures
    tail_rows: float = 10.0
    """A tail is carried on from where so many replications lie beyond, since fewer say too little
    of its spread, and the largest of a few is as a rule too small."""
    normal_rows: float = 5.0
    """A normal tail counts as so many rows beyond a quantile, where it widens the error. A few top
    outputs that lie close together by chance would else make the quantile look sure."""
    telling_tail: float = 3.0
    """With fewer replications than this expected beyond a quantile, there may well be none."""

    # Data
    steady: float = 20.0
    """The prior odds against a drift that is too faint to be found. Lower ones would cover such a
    drift more often, and widen the intervals of more data that has none."""
    unseen_events: float = 2.0
    """An input's variance that rests on few unusual observations is given so many more."""
    rarest: float = 0.002
    """The chance of the rarest event that is waited for, where nothing has varied."""
    rarest_in_gap: float = 0.02
    """Likewise where only a gap has not varied. That is often just a difference in price, which
    should not take a thousand replications to believe."""
    hidden_in_gap: float = 1 / 3
    """The chance that such a gap hides an event that would undo it, before any is looked for."""
    undrawn_risk: float = 0.1
    """The chance that rare values which no replication has drawn would change the answer."""

    # The prior on the means
    aligned: float = 0.7
    """The prior chance that the true means differ in the same pattern as the inputs move them, as
    they do for the settings of one knob."""
    neighbours: int = 12
    """From so many designs on, their outputs can show whether they are smooth."""
    crowd: int = 50
    """From so many on, even a prior of unrelated designs is known well enough to make the choice.
    The best estimate is then often that of a design which has hardly been simulated."""
    smooth: float = 0.5
    """The prior chance that the true means are a smooth function of the designs' factors."""
    ragged: float = 0.15
    corner: float = 0.25
    """If so, the chances that each design is also a little off it, and that it has a corner near
    the leader. A curve that rounds a corner off has its best point on the gentler side."""
    spikes: float = 3.0
    """How many designs are expected to be off the curve, or far from all the others. With fewer, a
    real spike is taken for noise. With more, noise is taken for one."""
    misfit: float = 0.1
    """A design may be off the curve by this share of its gap, so that a queue's wall or a cliff
    far from the best does not bend it there."""
    smooth_noise: float = 0.6
    """If neighbours share more of their noise than this, there is little to average away."""
    prior_credit: float = 2.0
    """The prior may divide the greatest risk by this and no more, so that a high confidence
    never stands beside a rival that is far from ruled out."""

    # The guarantee and the shortlist
    telling_sample: float = 180.0
    """A sample that misleads shows too little of its skew. One of this size is taken to show half,
    and what it hides falls in proportion as it grows."""
    least_scatter: float = 0.25
    """The share of each feature's variance that a design's replications must have shown. Where
    most of it is missing, it lies in rare values, which may cost anything."""
    draws_of_each: float = 5.0
    """After so many draws for each observation, none is likely to have been missed."""
    fresh_rows: float = 2.0
    """What a design's rows must weigh at θ̂, so that no test rests on a line carried far."""

    # Allocation
    unresolved_share: float = 0.05
    """How much of an effect that simulation has yet to resolve counts when data is bought. Most of
    it is noise, and the budget cannot be had back."""
    enough_rate: float = 16.0
    """Once every claim's expected square is this many times its variance from simulation, more of
    that decides nothing. It then narrows the intervals, and most those of the closest designs."""
    trust: float = 0.3
    """The share of its precision that a prior of unrelated designs has in the allocation. A rate
    sees only the next replication, so with all of it an unlucky start would never be made up."""
    on_curve: float = 0.4
    """The share of a stage that goes where it tells most about smooth means. The rest looks for
    spikes."""


class SearchTuning(NamedTuple):
    """A procedure carries one of these as its `search_tuning`."""

    # The stages
    confirming: float = 0.15
    """The share of the stages, at the end, that only replicate the finalists."""
    trials: int = 400
    """About how many trials a search aims at. A larger budget gives each more replications."""
    fewest: int = 4
    """Designs in a stage. One of them only serves to measure the noise that they share."""
    spreading: float = 0.12
    """The share of the trials, at the start, that are spread evenly over the space."""

    # The surface
    remembered: int = 300
    """The trials nearest to the leader that it is fitted to. A fit's time is their cube."""
    steps: int = 12
    """Of the optimiser, from the last stage's fit. Later stages carry on where it stops."""
    length: float = 2.0
    length_deviation: float = 1.0
    """The prior centres a length scale on so many times the trials' distance from the leader, and
    has this deviation in its log."""
    bend_deviation: float = 1.5
    """The deviation of the prior on how a factor's scale bends."""
    polynomial: bool = True
    """Whether a cubic is added to the Matérn process. It describes one hill from few trials."""
    lopsided: float = 0.5
    lopsided_deviation: float = 1.0
    """The cubic's variance is about this times the quadratic's, with this deviation in its log. A
    valley is seldom even, and a fit that takes it to be has its bottom in the wrong place."""
    turning: float = 0.95
    """How far a fit goes by the slant of the valley that the last one found."""
    overview: int = 100
    """The most designs that the overview is fitted to."""

    # Cliffs
    typical: float = 0.4
    """The quantile of the trials' gaps to the leader that is a process's unit."""
    luck: float = 2.5
    """A gap of up to so many deviations of the noise is not compressed, and brings no misfit."""
    least_knee: float = 0.1
    knee: float = 6.0
    roughest: float = 5.0
    misfit: float = 0.25
    """The most, in those units, for the knee, the Matérn variance, and the misfit as a share of the
    gap. A fit that is free in any of them explains a cliff by it, and loses sight of the best."""

    # Proposals
    candidates: int = 300
    truths: int = 128
    """Draws of the surface, whose best designs show where the best design may lie."""
    inflation: float = 1.5
    """Multiplies their errors, which leave out that the sizes of the surface are fitted."""
    greedy: float = 0.15
    """The share of a stage's designs that are such best designs. The others are those that tell
    most about them, which as a rule lie further out."""
    exploring: float = 0.7
    margin: float = 0.1
    """This share of a stage's designs look for another hill. They are the likeliest to beat the
    leader by that share of the goal's range, so that none goes to a mere tie. They go however
    small that chance is: a process is too sure that there is nothing where it has not looked."""
    apart: float = 0.18
    """In each factor, as a share of its range, they are this far from it and from each other."""
    explorable: int = 4
    """That share falls to nothing over the search, and with each factor beyond so many."""
    approach: float = 0.7
    """The share of its way to a bound that a factor may move in a stage. Cliffs are often there."""
    distrust: float = 0.25
    """The misfit to expect of a new trial, as a share of its gap. It keeps trials near enough for
    the surface to hold, and lets them go further out the more noise there is."""
    wary: float = 0.3
    """Standard errors that count against a design, lest the best be a mere extrapolation."""
    loyalty: float = 0.7
    """Standard errors by which the leader must be beaten. It runs in every stage, so the longer it
    lasts, the more designs have shared its streams."""

    # The confidence
    widening: float = 1.5
    """Multiplies the surface's errors, which leave out that its form may be wrong."""

    # Confirmation
    safety: float = 1.5
    """Standard errors by which the first finalist is expected to keep each limit."""
    overturning: float = 0.05
    """The level at which fresh replications overturn the order of the finalists. To choose by the
    best of their estimates would bring the winner's curse back."""

    def window(self, stages: int) -> int:
        """How many of so many stages confirm."""
        return max(round(self.confirming * stages), 1)

    def for_overview(self) -> "SearchTuning":
        """A plain process with short lengths. Whatever helps to describe one hill would make it
        sure that there is no other."""
        return self._replace(
            polynomial=False,
            length=0.7,
            length_deviation=0.6,
            bend_deviation=0.1,
            turning=0.0,
            typical=0.6,
            least_knee=3.0,
            misfit=0.03,
        )
