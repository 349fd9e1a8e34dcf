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
    shape_doubt: float = 4.0
    stale: float = 3.0
    """Standard errors by which an input's fit has moved since a trial that then counts half."""
    misfit: float = 0.2
    """The most that a trial's misfit can be, as a share of its gap to the leader."""

    # Proposals
    candidates: int = 300
    truths: int = 128
    """Draws of the surface, whose best designs show where the best design may lie."""
    doubt: float = 1.5
    """Multiplies their errors, which leave out that the sizes of the surface are fitted."""
    greedy: float = 0.15
    """The share of a stage's designs that are such best designs. The others are those that tell
    most about them, which as a rule lie further out."""
    exploring: tuple[float, float] = (0.08, 0.6)
    hope: float = 2.5
    ambition: float = 0.1
    """This share of a stage's designs are those most likely to beat the leader by this much of the
    range of the goal, which as a rule means on another hill."""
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

    # Confirmation
    safety: float = 1.0
    """Standard errors by which the first finalist is expected to keep each limit."""
    overturning: float = 0.05
    """The level at which fresh replications overturn the order of the finalists. To choose by the
    best of their estimates would bring the winner's curse back."""
