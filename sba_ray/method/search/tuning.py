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
    length_doubt: float = 1.0
    """The prior centres a length scale on so many times the trials' distance from the leader, and
    has this deviation in its log."""
    bend_doubt: float = 1.5
    """The deviation of the prior on how a factor's scale bends."""
    lopsided: float = 0.5
    lopsided_doubt: float = 1.0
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
    typical_afar: float = 0.6
    """The quantile of the trials' gaps to the leader that is a process's unit, near and afar."""
    luck: float = 2.5
    """A gap of up to so many deviations of the noise is not compressed, and brings no misfit."""
    knee: float = 6.0
    roughest: float = 5.0
    misfit: float = 0.25
    """The most, in those units, for the knee, the Matérn variance, and the misfit as a share of the
    gap. A fit that is free in any of them explains a cliff by it, and loses sight of the best."""

    # Proposals
    candidates: int = 300
    truths: int = 128
    """Draws of the surface, whose best designs show where the best design may lie."""
    doubt: float = 1.5
    """Multiplies their errors, which leave out that the sizes of the surface are fitted."""
    greedy: float = 0.15
    """The share of a stage's designs that are such best designs. The others are those that tell
    most about them, which as a rule lie further out."""
    exploring: float = 0.4
    vague: float = 0.05
    """This share of a stage's designs look for another hill. They are the best of those whose
    standard error is still that share of the goal's range. Ranked by their chance of beating the
    leader, they would seldom follow up a hillside: a process is too sure that it leads nowhere."""
    explorable: int = 5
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
