"""What a procedure is shown, and when it is asked."""

from operator import attrgetter

import numpy as np
import pytest
from support import drive, everything, no_family, shop

import sba_ray as sba

ARRAYS = """replications averages.means averages.counts simulation.costs data.costs data.allowed
inputs.theta inputs.counts evidence.posterior.means evidence.usage.counts answer.selected""".split()  # noqa: SIM905


def test_a_procedure_can_change_nothing_that_it_is_shown():
    tried = []

    class Vandal(sba.Procedure):
        def replications(self, state):
            for name in ARRAYS:
                with pytest.raises(ValueError, match="read-only"):
                    attrgetter(name)(state)[0] = 0
            for owner, name in [(state, "leader"), (state.simulation, "spent"), (state, "answer")]:
                with pytest.raises(AttributeError):
                    setattr(owner, name, 0)
            tried.append(state.stage)
            return super().replications(state)

    selection = drive(shop(), 4, procedure=Vandal, lookahead=1)
    assert tried == [1, 2, 3, 4]
    assert not any(attrgetter(name)(selection.settled().state).flags.writeable for name in ARRAYS)


def test_the_single_best_design_has_an_answer_like_any_other_question():
    selection = drive(shop(), 3)
    answer = selection.state.answer
    assert answer.selected.tolist() == [selection.result().summary["best_index"]]
    assert sorted(answer.claims.designs[:, 1]) == sorted({*range(6)} - {answer.leader})


def reading(level, rep):
    """It seldom reads a fit, so it may first do so in a late stage."""
    late = rep.params["web"]["mean"] if rep.rng.random() < 0.02 else 4
    return abs(level - late - rep.draw("phone") - rep.draw("store"))


@pytest.mark.parametrize("problem", [shop(), shop(simulate=reading), no_family()])
def test_a_belief_is_the_same_whenever_it_is_first_asked_for(problem):
    class Curious(sba.Procedure):
        name, mending = "equal", False

        def learn(self, state, stage):
            assert stage.number < 0 or np.isfinite(state.evidence.posterior.means).all()

    late, early = (drive(problem, 12, procedure=it, seed=2).result() for it in ("equal", Curious))
    assert everything(late) == everything(early)


def test_a_resumed_run_plans_only_its_new_stages(tmp_path):
    planned = []

    class Counting(sba.Procedure):
        def replications(self, state):
            planned.append(state.stage)
            return super().replications(state)

    sba.run(shop(), stages=3, seed=1, procedure=Counting, engine="serial", out=tmp_path)
    sba.resume(tmp_path, shop(), procedure=Counting, more=2)
    assert planned == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("problem", "procedure"),
    [
        (shop(budgets={"survey": lambda stage: 8 + stage % 3}), "jba"),
        (shop(simulate=lambda level, rep: abs(level - rep.params["web"]["mean"])), "sba"),
        (shop(simulate=lambda level, rep: abs(level - rep.draw("web"))), "dd-ocba:points=2"),
    ],
)
def test_a_procedure_that_keeps_accounts_goes_on_alike_from_imposed_plans(problem, procedure):
    settings = {"procedure": procedure, "lookahead": 2, "stages": 12}
    planning, led, runner = *(sba.Selection(problem, **settings) for _ in "12"), sba.Runner(problem)
    while planning.planned < 12:
        planning.tell(map(runner.run, planning.ask().jobs))
        led.tell(map(runner.run, led.ask(planning.allocation if led.planned < 4 else None).jobs))
    assert everything(led.result()) == everything(planning.result())
