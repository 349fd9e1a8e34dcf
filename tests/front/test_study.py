import numpy as np
import pytest
from scipy import stats
from support import shop

import sba_ray as sba
from sba_ray.method.judge.scoring import paired_difference, wilson

SERIAL = {"engine": "serial", "stages": 6}


def test_allocation_works():
    """Equal allocation scores about 0.6 here, so a broken procedure fails this."""
    options = {"reps": 60, "stages": 50, "engine": "serial"}
    study = sba.study("quadratic-given", procedures="equal,sba,sba-paired", **options)
    equal, published, paired = study.final["pcs"]
    assert paired >= 0.95
    assert published >= equal + 0.1
    final = study.allocations.query("stage == 50 and kind == 'design' and procedure == 'sba'")
    assert final["mean"][:2].sum() > 0.7 * final["mean"].sum()


def test_wilson_intervals_match_scipy():
    low, high = wilson(np.arange(21.0), 20)
    for k in range(21):
        assert (low[k], high[k]) == pytest.approx(
            stats.binomtest(k, 20).proportion_ci(method="wilson")
        )


def test_paired_intervals_cover_the_true_difference():
    chances = [0.7, 0.15, 0.05, 0.1]  # both, first only, second only, neither
    both, first, second, _ = np.random.default_rng(0).multinomial(100, chances, 4000).T
    low, high = paired_difference(both + first, both + second, both, 100)
    assert ((low <= 0.1) & (high >= 0.1)).mean() == pytest.approx(0.95, abs=0.02)


def test_tables_follow_from_the_choices():
    means = [3.0, 1, 0, 0.5, 2, 4]
    study = sba.study(shop(true_means=means), procedures=["sba", "equal"], reps=15, **SERIAL)
    choices = study.choices.assign(loss=[means[best - 6] for best in study.choices["best"]])
    by_procedure = choices.groupby("procedure", sort=False)[["correct", "loss"]].mean()
    assert study.final[["pcs", "eoc"]].to_numpy() == pytest.approx(by_procedure.to_numpy())
    assert study.differences["difference"].iloc[-1] == pytest.approx(-study.final["pcs"].diff()[1])
    totals = study.allocations.query("stage == 6 and kind == 'design'").groupby("procedure")["mean"]
    assert totals.sum().tolist() == pytest.approx([24 + 72] * 2)
    assert list(study.pcs) == ["procedure", "stage", "pcs", "low", "high"]


def test_procedures_see_the_same_data_however_they_ask_for_it():
    seen = {}

    class Watcher(sba.Procedure):
        def learn(self, state, stage):
            if batch := stage.observations.get("web"):
                seen.setdefault(self.name, []).extend(batch.values)

    class Greedy(Watcher):
        def observations(self, state):
            return [97, 0, 0]

    sba.study(shop(), procedures=[Watcher, Greedy], reps=1, **SERIAL)
    assert 10 < len(seen["Watcher"]) < len(seen["Greedy"]) == 10 + 6 * 97
    assert seen["Greedy"][: len(seen["Watcher"])] == seen["Watcher"]


def test_a_killed_study_resumes_extends_and_reruns_one_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(sba.StudyResult, "save", lambda *_: None)
    cost, calls = shop().simulate, []
    problem = shop(simulate=lambda level, rep: calls.append(level) or cost(level, rep))
    whole = sba.study(problem, procedures="sba,equal", reps=6, **SERIAL)

    sba.study(problem, procedures="sba", reps=4, out=tmp_path, **SERIAL)
    path = tmp_path / "journal.jsonl"
    path.write_bytes(path.read_bytes()[:-20])
    calls.clear()
    resumed = sba.study(problem, procedures="sba,equal", reps=6, out=tmp_path, **SERIAL)
    assert len(calls) == (12 - 3) * (24 + 72)
    assert resumed.pcs.equals(whole.pcs)
    assert resumed.allocations.equals(whole.allocations)

    alone = sba.study(problem, procedures="sba,equal", reps=[4], **SERIAL)
    assert alone.allocations.equals(sba.StudyResult(tmp_path, macros=[4]).allocations)
    with pytest.raises(sba.ProblemError, match="holds a study with seed 0"):
        sba.study(problem, procedures="sba", reps=6, seed=1, out=tmp_path, **SERIAL)


def test_a_procedure_from_a_file_of_ones_own(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from dataclasses import dataclass\n"
        "import sba_ray as sba\n"
        "@dataclass\n"
        "class Stubborn(sba.Procedure):\n"
        "    index: int = 0\n"
        "    def choose(self, state): return self.index\n"
    )
    names = [f"{tmp_path}/mine.py:Stubborn", f"{tmp_path}/mine.py:Stubborn:index=2"]
    assert sba.study(shop(), procedures=names, reps=2, **SERIAL).final["pcs"].tolist() == [0, 1]
    sba.run(shop(), procedure=names[1], out=tmp_path / "run", **SERIAL)
    assert sba.resume(tmp_path / "run", shop(), more=1).best == 8


def test_a_study_says_what_it_lacks_and_where_it_failed():
    with pytest.raises(sba.ProblemError, match="best or true_means"):
        sba.study(shop(best=None), procedures="sba", reps=1, **SERIAL)
    with pytest.raises(sba.RunError, match=r"(?s)macro-replication 3 of sba.*--only 3"):
        sba.study(shop(simulate=lambda d, rep: 1 / 0), procedures="sba", reps=[3], **SERIAL)
