"""How work is cut into messages, on a pool whose clock is simulated."""

import heapq
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from support import kiosk, shop

import sba_ray as sba
from sba_ray.engine.backlog import Backlog
from sba_ray.engine.failure import NODE_LOST, Death
from sba_ray.model.jobs import Outputs, Parts, Task


def worked(workers, replications, seconds):
    """The share of the time that workers are busy, and each message's size, in a second stage."""
    backlog, order = Backlog(replace(shop().simulation, vectorized=False)), count()
    for _ in range(2):
        backlog.add([Task(None, 0, 0, replications, 0)])
        now, busy, running, sizes = 0.0, 0.0, [], []
        while backlog or running:
            while backlog and len(running) < workers:
                (task,) = backlog.take(workers - len(running), workers)
                taken = seconds(task.size).sum()
                heapq.heappush(running, (now + taken, next(order), task.size, taken))
                sizes.append(task.size)
            now, _, size, taken = heapq.heappop(running)
            backlog.timed([Outputs(0, 0, *[None] * 3, parts=Parts(0, [0], [0], [size], [taken]))])
            busy += taken
        assert sum(sizes) == replications
    return busy / now / workers, sizes


def regular(each):
    return lambda n: np.full(n, each)


def test_work_that_is_yet_to_be_timed_goes_out_one_replication_at_a_time():
    backlog = Backlog(replace(shop().simulation, vectorized=False))
    backlog.add([Task(None, 0, 0, 40, 0)])
    assert [task.size for task in backlog.take(4, 4)] == [1]


def test_cheap_work_travels_in_one_message_a_worker():
    assert worked(4, 1000, regular(1e-5))[1] == pytest.approx([250] * 4, abs=2)


def test_regular_times_need_fewer_messages_than_irregular_ones():
    rng = np.random.default_rng(0)
    steady, few = worked(2, 400, regular(0.005))
    unsteady, many = worked(2, 400, lambda n: np.full(n, rng.uniform(0.001, 0.009)))
    assert len(few) < len(many)
    assert min(steady, unsteady) > 0.95


def test_only_a_crowd_gets_several_slow_replications_in_a_message():
    assert set(worked(4, 400, regular(1.0))[1]) == {1}
    busy, sizes = worked(128, 12_800, regular(1.0))
    assert np.mean(sizes) > 3
    assert max(sizes) <= 10
    assert busy > 0.98
    assert set(worked(128, 12_800, regular(60.0))[1]) == {1}


def test_only_a_death_that_the_work_may_have_caused_counts_against_it():
    backlog, selection = Backlog(kiosk(retries=0).simulation), sba.Selection(kiosk())
    selection.ask()
    task = selection.ask().tasks[0].part(0, 1)
    for death in [NODE_LOST] * 5 + [Death("a crash")] * 2:
        backlog.lost([task], death)
        assert backlog.take(1, 1) == [task]
    with pytest.raises(sba.RunError, match="a crash"):
        backlog.lost([task], Death("a crash"))
