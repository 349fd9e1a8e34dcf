"""Durations, and observations that are only bounds."""

import pytest
from test_timeline import Consumer

import sba_ray as sba

STAYS = """in,out,state
2024-10-26 22:00,2024-10-27 08:00,home
2024-10-27 06:00,,ward
2024-10-27 07:00,2024-10-27 09:00,moved
,2024-10-27 09:00,home
2024-10-27 08:00,2024-10-27 12:00,home
"""


@pytest.fixture
def read(tmp_path):
    def read(text, column="x", count=None, **options):
        (tmp_path / "a.csv").write_text(text)
        take = Consumer(sba.Table(tmp_path / "a.csv", column, **options), restart=True)
        values = [it for _ in range(6) for it in take(count)]
        return [it if isinstance(it, tuple) else (it, 0) for it in values], " ".join(take.notes)

    return read


@pytest.mark.parametrize("count", [1, None])
def test_a_duration_is_real_time_and_an_open_case_is_as_old_as_the_log_allows(read, count):
    options = {"duration": True, "unit": "hours", "zone": "Europe/Berlin"}
    values, notes = read(STAYS, ["in", "out"], count, **options)
    assert values == [(11, 0), (6, 1), (2, 0), (4, 0)]
    assert "still open at the log's last time, 2024-10-27 12:00:00" in notes
    advised = {"as_of": "2024-10-28 00:00", "censored": {"state": "moved"}}
    values, notes = read(STAYS, ["in", "out"], count, **options, **advised)
    assert values == [(11, 0), (18, 1), (2, 1), (4, 0)]
    assert "still open" not in notes


def test_a_stay_may_end_in_the_second_pass_of_an_hour(read):
    stay, options = "in,out\n2024-10-27 02:50,2024-10-27 02:10\n", {"duration": True}
    with pytest.raises(sba.ProblemError, match=r"row 2.*ends before it starts.*zone="):
        read(stay, ["in", "out"], **options)
    assert read(stay, ["in", "out"], **options, zone="Europe/Berlin") == ([(1200, 0)], "")


def test_cells_may_be_bounds(read):
    values = read("x;y\n<0,006;a\n0,5;a\n> 90;a\n≥1.200,5;a\n")[0]
    assert values == [(0.006, -1), (0.5, 0), (90, 1), (1200.5, 1)]
    assert read("x\n>1:30:00\n0:10:00\n", unit="minutes")[0] == [(90, 1), (10, 0)]
    assert read("x\n<5\n7\n", missing=["<5"])[0] == [(7, 0)]


def test_a_mark_that_no_row_has_is_pointed_out(read):
    assert "no row has s 'runing'" in read("x,s\n1,running\n", censored={"s": "runing"})[1]


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (["x", "y"], {}, r"row 3.*'<2' is a bound"),
        ("x", {"group": "y"}, "is a bound"),
        (["x", "y"], {"censored": {"y": 1}}, "censored needs one column"),
        ("x", {"duration": True}, "a start and an end"),
        ("x", {"as_of": "2024-01-01"}, "as_of needs duration"),
        (["x", "y"], {"duration": True, "as_of": "soon"}, "as_of must be a timestamp"),
    ],
)
def test_slips_name_their_cause(read, column, options, message):
    with pytest.raises(sba.ProblemError, match=message):
        read("x,y\n1,1\n<2,1\n", column, **options)
