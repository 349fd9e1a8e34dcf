import numpy as np
import pandas as pd
import pytest

from sba_ray.model.calendar import Calendar, moment


@pytest.mark.parametrize("freq", ["15min", "h", "6h", "D", "W", "2W", "MS", "ME", "QS", "YE"])
def test_steps_are_those_of_pandas_whatever_is_missing(freq):
    times = pd.date_range("2020-01-01", periods=60, freq=freq).to_numpy("M8[s]")
    kept = np.delete(np.arange(50), [3, 4, 20, 33])
    calendar = Calendar.of(times[kept][::-1])
    assert np.array_equal(calendar.places(times), np.arange(60))
    assert np.array_equal(calendar.times(np.arange(60)), times)
    assert calendar.first_from(times[55]) == 55


def test_a_day_keeps_its_place_when_the_clocks_change_and_begins_on_its_date():
    days = pd.date_range("2024-03-20 06:00", periods=30, tz="Europe/Berlin")
    calendar = Calendar.of(times := days.tz_convert(None).to_numpy("M8[s]"))
    assert np.array_equal(calendar.places(times), np.arange(30))
    assert calendar.first_from(moment("begins", "2024-04-19 12:00")) == 30


def test_three_days_a_week_are_days():
    days = pd.date_range("2024-01-01", periods=20, freq=pd.offsets.CDay(weekmask="Mon Wed Fri"))
    assert Calendar.of(days.to_numpy()).places(days.to_numpy())[:4].tolist() == [0, 2, 4, 7]
