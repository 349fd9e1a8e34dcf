"""How an input is drawn, as far as its data has changed that. A plan journals it."""

from dataclasses import dataclass

LONGEST_CYCLE = 400


@dataclass(frozen=True)
class Form:
    """By default the input is drawn as given: independently, from its family's fit."""

    tail: bool = False
    """Whether draws from its observations may go beyond them."""
    shape: bool = False
    """Whether its observations stand in for its named family, or for periods that are spliced."""
    drift: bool = False
    """Whether they are brought to the present."""
    cycle: int = 0
    """If they are drawn in order: after how many a pattern repeats, or 1 if none does."""
    carrier: int | None = None
    """If it is drawn from the same rows as other inputs, the first of them all."""
    backwards: bool = False
    """Whether its table has the newest row first."""
    forecast: bool = False
    """Whether it is drawn as the coming steps of its past."""
    begins: int | None = None
    """If so, from when, in seconds since 1970."""

    @property
    def along_paths(self) -> bool:
        return self.forecast or self.drift or self.cycle > 0 or self.carrier is not None

    @property
    def mended(self) -> bool:
        return self.shape or self.along_paths
