"""How far a run has come, and what was last asked of it, from one pass over its journal."""

from dataclasses import dataclass, field
from pathlib import Path

from sba_ray.adapters.snapshot.fingerprint import Fingerprint
from sba_ray.model.jobs import INITIAL_DATA
from sba_ray.store import journal
from sba_ray.store.records import (
    Data,
    End,
    Header,
    History,
    Observations,
    Outputs,
    Plan,
    Row,
    Start,
)


@dataclass
class Standing:
    version: int
    problem: str | None
    fingerprint: Fingerprint
    asked: Start
    planned: int = INITIAL_DATA
    finished: int = INITIAL_DATA
    """After a kill, the last stage that is sure to have finished."""
    status: str | None = None
    """How it last ended, unless it has gone on since."""
    accepted: bool = False
    """Whether changes have ever been accepted."""
    owes_stage: bool = False
    """Whether designs or history have been added, or `begins` moved, since the last plan."""
    initial: dict[str, Observations] = field(default_factory=dict)
    histories: dict[str, list[Row]] = field(default_factory=dict)
    """The `rows` that it has taken from each input's history."""

    @property
    def interrupted(self) -> bool:
        """Whether it was killed, stopped or failed, and did not end by its own rules."""
        return self.status in (None, "stopped")


def standing(folder: Path, header: Header) -> Standing:
    last = Standing(header.version, header.problem, header.fingerprint, Start(stages=header.stages))
    for record in journal.records(folder, Start, Plan, End, Data):
        match record:
            case Start(fingerprint=now):
                last.asked, last.problem = record, record.problem or last.problem
                last.accepted |= bool(record.accepted)
                last.owes_stage |= bool(now and len(now.labels) > len(last.fingerprint.labels))
                last.owes_stage |= bool(now and now.begins != last.fingerprint.begins)
                last.fingerprint = now or last.fingerprint
            case Plan(stage=stage):
                last.planned, last.status, last.owes_stage = stage, None, False
                # Nothing is planned ahead of the initial replications.
                learned = max(stage - 1 - (record.lookahead or 0), min(stage - 1, 0))
                last.finished = max(last.finished, learned)
            case End():
                last.finished, last.status = record.stage, record.status
            case Observations(stage=stage) if stage == INITIAL_DATA:
                last.initial[record.input] = record
                last.histories[record.input] = record.rows[: record.history]
            case History():
                last.histories[record.input] += record.rows
                last.owes_stage = True
    return last


def has_results(folder: Path) -> bool:
    """False if there is no journal, or one of a run that failed before it had anything to lose."""
    return (folder / journal.JOURNAL).exists() and (
        journal.header(folder).kind != "run" or any(journal.records(folder, Data, Outputs))
    )
