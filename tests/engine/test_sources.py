"""What a function that is a source is asked, and where its values end up."""

import numpy as np
import pytest
from support import kiosk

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
