"""What a function that is a source is asked, and where its values end up."""

import numpy as np
import pytest
from support import kiosk, shop

import sba_ray as sba

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")


def observed(source, out, **options):
    inputs = {"x": sba.Input(sba.Empirical(), source, batch=4)}
    problem = kiosk(simulate=lambda d, rep: d * rep.draw("x"), inputs=inputs)
    sba.run(problem, stages=5, seed=1, engine="serial", out=out, **options)
    return sba.load_observations(out)["value"].tolist()


@pytest.mark.parametrize("lookahead", [0, 2])
def test_a_source_that_is_slow_and_has_gaps_skips_and_repeats_nothing(tmp_path, lookahead):
    values = np.where(np.arange(99) % 5 == 2, np.nan, np.arange(99.0))
    taken = observed(
        lambda n, rng, start: values[start:][: min(n, 3)], tmp_path, lookahead=lookahead
    )
    assert len(taken) > 20
    assert taken == values[~np.isnan(values)][: len(taken)].tolist()


def test_a_source_that_is_called_again_in_one_stage_gets_other_random_numbers(tmp_path):
    taken = observed(lambda n, rng: rng.random(min(n, 3)), tmp_path)
    assert len(set(taken)) == len(taken) == 10 + 5 * 3


def test_each_resume_takes_the_rows_that_people_were_asked_to_gather(tmp_path):
    (file := tmp_path / "survey.csv").write_text("channel,units\n")
    rng, means = np.random.default_rng(1), {"web": 4, "phone": 1, "store": 2}

    def gather(request):
        with file.open("a") as rows:
            for name, count in request.items():
                rows.writelines(f"{name},{units}\n" for units in rng.poisson(means[name], count))

    tables = {it: sba.Table(file, "units", where={"channel": it}, follow=True) for it in means}
    problem = shop(
        inputs={name: sba.Input(sba.Poisson(), it, budget="survey") for name, it in tables.items()}
    )
    gather(dict.fromkeys(means, 10))
    result = sba.run(problem, stages=0, seed=1, engine="serial", out=tmp_path / "run")
    for _ in range(3):
        gather(result.next_observations)
        result = sba.resume(tmp_path / "run", problem, more=1)
    assert result.inputs["observations"].sum() == len(file.read_text().split()) - 1 == 30 + 3 * 10
