"""Breaks against literal regressions, and the present against the truth."""

import numpy as np
import pytest

import sba_ray as sba
from sba_ray.method.inputs import drift
from sba_ray.method.inputs.record import Course
from sba_ray.method.judge.diagnostics import diagnose


@pytest.mark.parametrize("kind", [drift.STEP, drift.ENDING, drift.BEGINNING])
def test_a_break_is_the_least_squares_fit_of_its_regressor(kind):
    count, place = 60, 35
    time, values = np.arange(count), np.random.default_rng(0).normal(size=count)
    depth = [time < place, (place - time).clip(0), count - 1 - time.clip(place)][kind] + 0.0
    table = np.column_stack([np.ones(count), depth])
    size = np.linalg.lstsq(table, values)[0][1]
    weights = np.zeros((3, count))
    weights[kind, place] = 1
    path, leverage, _ = drift.Breaks(values, np.full((count, 1), count**-0.5)).level(weights)
    assert path == pytest.approx(size * depth)
    assert leverage + 1 / count == pytest.approx(np.linalg.inv(table.T @ table)[0, 0])


@pytest.mark.parametrize("gradual", [False, True])
def test_the_present_level_is_unbiased_and_has_the_error_that_it_claims(gradual):
    rng, time, errors = np.random.default_rng(1), np.linspace(0, 1, 300), []
    levels = 60 + 40 * (time if gradual else time > 0.8)
    for values in rng.normal(levels, 0.1 * levels, (80, 300)):
        now = drift.present(sba.Empirical(), Course.of(values), 0)
        kept = now.values[now.start :]
        lift = now.level.lift.values.mean() if now.level else 0
        errors.append((kept.mean() - 100) / np.hypot(lift, kept.std() / len(kept) ** 0.5))
        assert kept.std() == pytest.approx(10, rel=0.35)
    assert abs(np.mean(errors)) < 0.6
    assert 0.65 < np.std(errors) < 1.25


@pytest.mark.parametrize("turns", [1, 1.5, 2])
@pytest.mark.parametrize("phase", [0, 0.25, 0.6])
def test_a_season_that_has_come_and_gone_is_no_drift(turns, phase):
    season = np.sin(2 * np.pi * (phase + np.linspace(0, turns, 500)))
    values = np.random.default_rng(2).normal(10 + season)
    assert [it.kind for it in diagnose(sba.Empirical(), values)] == ["serial correlation"]


def test_growth_beneath_two_seasons_is_taken_out_and_the_seasons_stay():
    time = np.linspace(0, 1, 730)
    season = 20 * np.sin(4 * np.pi * time + 1)
    values = np.random.default_rng(3).normal(100 + 50 * time + season, 8)
    now = drift.present(sba.Empirical(), Course.of(values), 0)
    assert now.values.mean() == pytest.approx(150, abs=3)
    assert np.corrcoef(now.values, season)[0, 1] > 0.8


@pytest.mark.parametrize("what", ["spread", "text", "two steps"])
def test_what_cannot_be_moved_is_left_out(what):
    rng, late = np.random.default_rng(4), np.arange(600) >= 400
    values = {
        "spread": rng.normal(50, np.where(late, 9, 3)),
        "text": np.where(rng.random(600) < np.where(late, 0.8, 0.3), "new", "old"),
        "two steps": rng.normal(np.select([late, np.arange(600) > 150], [70, 90], 40), 5),
    }[what]
    now = drift.present(sba.Empirical(), Course.of(values), 0)
    kept = now.values[now.start :]
    if what == "text":
        assert np.mean(kept == "new") == pytest.approx(0.8, abs=0.06)
    else:
        assert (kept.mean(), kept.std()) == pytest.approx(
            (50, 9) if what == "spread" else (70, 5), rel=0.12
        )
