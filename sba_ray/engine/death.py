"""What is known of why a worker died."""

from typing import NamedTuple


class Death(NamedTuple):
    cause: str
    said: str = ""
    """The end of the output of its last call."""
    overdue: tuple[int, int] | None = None
    """The stage and row of that call, if it had passed its time-out. `cause` then names it."""
    blameless: bool = False
    """Whether it went with its node, so that its work is tried again at no cost."""

    def strikes_allowed(self, retries: int) -> int:
        """A worker may die through no fault of its task, so even retries=0 allows for that."""
        return max(retries, 1 if self.overdue else 2)


NODE_LOST = Death("its node was lost", blameless=True)
