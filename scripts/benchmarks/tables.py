"""How the cost of reading grows with the files, the rows, the columns and a log's age."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sba_ray as sba


def _run(table, stages, batch):
    """The processor time of a run that reads the table, and the size of its journal."""
    problem = sba.Problem(
        designs=range(5),
        simulate=lambda design, rep: design * np.sum(rep.draw("x")) + rep.rng.normal(),
        goal="min",
        inputs={"x": sba.Input(sba.Empirical(), table, batch=batch)},
        simulation_budget=30,
    )
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        began = time.process_time()
        sba.run(problem, stages=stages, seed=1, engine="serial", out=out)
        return time.process_time() - began, Path(out, "journal.jsonl").stat().st_size


def _write(path, rows, columns=1):
    data = pd.DataFrame(np.random.default_rng(len(path.name) + rows).random((rows, columns)))
    data.add_prefix("x").to_csv(path, index=False)
    return [f"x{i}" for i in range(columns)]


def _files(folder, count):
    for day in range(count + 1):
        _write(folder / f"day{day}.csv", 10)
    return _run(sba.Table(folder, "x0"), count, 10)


def _rows(folder, count):
    return _run(sba.Table(folder, _write(folder / "a.csv.gz", count)), 20, count // 20)


def _columns(folder, count):
    return _run(sba.Table(folder, _write(folder / "a.csv", 1000, count)), 20, 50)


def _events(folder, count):
    """A shuffled log, in a file for each thousand."""
    seconds = np.random.default_rng(1).integers(200 * 86400, size=count)
    stamps = (np.datetime64("2024-01-01", "s") + seconds).astype(str)
    for part, some in enumerate(np.split(stamps, count // 1000)):
        (folder / f"part{part}.csv").write_text("\n".join(["at", *some, ""]))
    table = sba.Table(folder, "at", interarrival=True, zone="Europe/Berlin")
    return _run(table, 20, count // 20)


def _days(first, split, options):
    """The processor time of reading each new day of 200 events, in a log that has `first` days."""
    with tempfile.TemporaryDirectory() as folder:
        table = sba.Table(folder, "at", zone="Europe/Berlin", follow=True, **options)
        for day in range(first + 40):
            seconds = np.sort(np.random.default_rng(day).integers(86400, size=200)) + 86400 * day
            stamps = (np.datetime64("2022-01-03", "s") + seconds).astype(str)
            with Path(folder, f"calls{day * split}.csv").open("a") as file:
                file.write("\n".join([*["at"] * (not file.tell()), *stamps, ""]))
            if day >= first:
                began = time.process_time()
                with warnings.catch_warnings(action="ignore"):
                    table(None)
                yield time.process_time() - began


def tables():
    for split in (False, True):
        for options in ({"period": "day"}, {"period": "hour"}, {"interarrival": True}):
            # In turns, so that both logs meet the same load on the machine.
            turns = zip(_days(100, split, options), _days(1000, split, options), strict=True)
            young, old = np.median(list(turns), axis=0)
            yield (
                f"a new day in a followed log, {'a file a day' if split else 'one file'}, "
                f"{options.get('period', 'gap')}s: {young * 1e3:.1f} ms after 100 days, "
                f"{old / young:.1f} times that after 1,000 (target at most 2)"
            )
    for case, size in {_files: 500, _rows: 200_000, _columns: 100, _events: 50_000}.items():
        found = []
        for count in (size, size, 10 * size):  # the first warms up
            with tempfile.TemporaryDirectory() as folder:
                found.append(case(Path(folder), count))
        slower, larger = np.divide(found[2], found[1])
        yield (
            f"{10 * size:,} {case.__name__[1:]} against {size:,}: {slower:.1f} times the time, "
            f"{larger:.1f} times the journal (target about 10)"
        )
