"""The long-run variance, against that of processes for which it is known."""

import numpy as np
import pytest
import real_data
from scipy import stats
from scipy.signal import lfilter

import sba_ray as sba
from sba_ray.method.inputs.fitter import Fitter
from sba_ray.method.inputs.model import freedom


def inflation(values, family=None, slope=(1.0, 0), batch=None):
    first, *rest = np.array_split(values, len(values) // batch if batch else 1)
    fitter = Fitter({"x": family or sba.Normal()}, [first])
    for part in rest:
        fitter.add([part])
    return fitter.inputs.inflation(np.array([slope]), sba.Procedure.tuning).item()


def autoregression(rng, rho, count):
    return lfilter([1], [1, -rho], rng.normal(size=count + 300))[300:]


@pytest.mark.parametrize(("rho", "count"), [(0.5, 300), (0.8, 120), (0.8, 5000), (0.97, 20_000)])
def test_an_autoregression_inflates_by_its_closed_form(rho, count):
    rng = np.random.default_rng(0)
    found = [inflation(autoregression(rng, rho, count), batch=50) for _ in range(30)]
    assert 0.8 < np.median(found) * (1 - rho) / (1 + rho) < 1.35


@pytest.mark.parametrize("count", [12, 40, 300, 5000])
def test_independent_data_is_hardly_widened(count):
    rng = np.random.default_rng(1)
    found = np.array([inflation(rng.exponential(size=count)) for _ in range(200)])
    assert np.sqrt(np.median(found)) < 1.05
    assert np.sqrt(found).mean() < (1.2 if count < 40 else 1.15)


def test_a_faint_trend_widens_towards_the_error_of_the_present_level():
    """One of z standard errors leaves the present √3 z of them from the mean."""
    rng, trend = np.random.default_rng(2), np.linspace(-0.5, 0.5, 100) * (12 / 100) ** 0.5
    found = np.array([inflation(rng.normal(size=100) + 3 * trend) for _ in range(50)])
    reach = stats.t.ppf(0.975, freedom(100, found)) * np.sqrt(found)
    assert np.median(reach) > 3 * 3**0.5


def test_slow_waves_under_noise_are_found():
    """Each 100 observations share a level, which has a tenth of the noise's variance."""
    rng = np.random.default_rng(2)
    series = (rng.normal(0, 0.1**0.5, (30, 40, 1)) + rng.normal(size=(30, 40, 100))).reshape(30, -1)
    assert np.median(list(map(inflation, series))) == pytest.approx(11 / 1.1, rel=0.3)


def test_only_the_column_that_persists_is_widened():
    rng = np.random.default_rng(3)
    rows = np.column_stack([autoregression(rng, 0.8, 4000), rng.normal(size=4000)])
    first, second = (inflation(rows, sba.MultivariateNormal(), slope) for slope in np.eye(5)[:2])
    assert first > 6
    assert second < 1.3


@pytest.mark.parametrize("named", [True, False])
def test_intervals_cover_on_a_correlated_stream(named):
    assert real_data.measure("ar=0.8", range(500, 540), named=named, stages=15)["covered"] > 0.87
