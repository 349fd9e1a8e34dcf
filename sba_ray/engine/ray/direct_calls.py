"""Has workers answer messages for the driver itself, with no coordinator."""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.transcript import quotation
from sba_ray.engine.death import Death
from sba_ray.engine.ray import hiring, start
from sba_ray.engine.ray.calls import PendingCalls
from sba_ray.engine.ray.pool import Pool
from sba_ray.engine.ray.staffing import Staffing
from sba_ray.model.errors import RunError

_WAKE_SECONDS = 0.2


def run(
    snapshot: Snapshot,
    serving: Any,
    messages: Iterable[tuple[str, Any]],
    done: Callable[[Any], None],
    address: str | None,
    staffing: Staffing,
) -> None:
    """Call `done` with the reply to each named message, in whatever order they end.

    `serving` is what a `Worker` is shipped.
    """
    waiting, deaths = deque(messages), Counter[str]()
    shipment, unanswered = snapshot.shipment("the problem", serving), len(waiting)

    def replied(reply: Any) -> None:
        nonlocal unanswered
        unanswered -= 1
        done(reply)

    def lost(name: str, message: Any, death: Death) -> None:
        deaths[name] += not death.blameless
        if deaths[name] > death.strikes_allowed(snapshot.problem.retries):
            raise RunError(f"{name} keeps failing: {death.cause}{quotation(death.said)}")
        waiting.appendleft((name, message))

    with start.connected(address, staffing.cpus) as private:
        if private:
            staffing = staffing.alone()
        else:
            shipment = snapshot.for_any_node(shipment, serving)
        with hiring.head_start(staffing, {}) as hires:
            pool = Pool(shipment, staffing, calls := PendingCalls(), hires)
            try:
                while unanswered:
                    while waiting and pool.idle:
                        name, message = waiting.popleft()
                        pool.send(message, replied, partial(lost, name, message))
                    pool.tend(len(waiting))
                    calls.wait(_WAKE_SECONDS)
            finally:
                pool.close()
