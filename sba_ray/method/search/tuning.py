"""The constants that steer a search, each with its reason."""

from typing import NamedTuple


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
    stale: float = 3.0
    """Standard errors by which an input's fit has moved since a trial that then counts half."""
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
    surest: float = 0.9
    """Only the replications alone can take the confidence higher."""

    # Confirmation
    safety: float = 1.5
    """Standard errors by which the first finalist is expected to keep each limit."""
    overturning: float = 0.05
    """The level at which fresh replications overturn the order of the finalists. To choose by the
    best of their estimates would bring the winner's curse back."""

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
