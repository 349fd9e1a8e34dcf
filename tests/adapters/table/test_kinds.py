"""Whole numbers, truth values and text reach the simulator as what they were."""

import sqlite3

import numpy as np
import pandas as pd
import pytest
from support import everything

import sba_ray as sba

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")

COUNT = 60
FRAME = pd.DataFrame(
    {
        "whole": [1 + n * n % 7 for n in range(COUNT)],
        "late": [float(n * n % 7) + 0.5 * (n > 40) for n in range(COUNT)],
        "truth": [n * n % 7 < 2 for n in range(COUNT)],
        "text": ["ab"[n * n % 7 % 2] for n in range(COUNT)],
    }
)


def drawn(source, folder, resumed=True):
    """The types that a run's draws have, by column. A `resumed` one stops on the way."""
    seen = set()

    def simulate(design, rep):
        value = rep.draw("x")
        cells = value.tolist() if isinstance(value, np.ndarray) else [value]
        seen.add(tuple(map(type, cells)))
        return design + rep.rng.random()

    inputs = {"x": sba.Input(sba.Empirical(), source, batch=10)}
    problem = sba.Problem(
        designs=[1, 2], simulate=simulate, goal="min", simulation_budget=8, inputs=inputs
    )
    whole = everything(sba.run(problem, stages=5, seed=1, engine="serial"))
    if resumed:
        sba.run(problem, stages=2, seed=1, engine="serial", out=folder / "run")
        assert (
            everything(sba.resume(folder / "run", problem, stages=5, accept_changes=True)) == whole
        )
    return seen


def table(form, folder, columns):
    if form == "frame":
        return sba.Table(FRAME, columns)
    path = folder / f"data.{form}"
    if form == "sqlite":
        with sqlite3.connect(path) as connection:
            FRAME.to_sql("data", connection, index_label="id")
        return sba.Database(f"sqlite:///{path}", "data", columns, key="id")
    if form == "json":
        FRAME.to_json(path, orient="records")
    else:
        getattr(FRAME, "to_excel" if form == "xlsx" else f"to_{form}")(path, index=False)
    return sba.Table(path, columns)


@pytest.mark.parametrize("form", ["csv", "xlsx", "json", "parquet", "frame", "sqlite"])
def test_a_table_keeps_each_columns_type(form, tmp_path):
    truth = {"csv": str, "sqlite": int}.get(form, bool)  # those two have no truth values
    cases = {"whole": (int,), "late": (float,), "truth": (truth,)}
    cases |= {("text", "whole", "late", "truth"): (str, int, float, truth)}
    for at, (columns, kinds) in enumerate(cases.items()):
        (folder := tmp_path / str(at)).mkdir()
        columns = columns if isinstance(columns, str) else list(columns)
        assert drawn(table(form, folder, columns), folder, "late" in columns) == {kinds}


@pytest.mark.parametrize(
    ("cells", "kind"),
    [("3 4", "i"), ("3.0 4.0", "f"), ("3 4.5", "f"), ("1,000 2,000,000", "i"), ("100% 300%", "f")],
)
def test_a_column_of_text_is_whole_if_it_is_written_so(tmp_path, cells, kind):
    (tmp_path / "x.tsv").write_text("x\ty\n" + "".join(f"{it}\t1\n" for it in cells.split()))
    table = sba.Table(tmp_path / "x.tsv", "x", decimal=".")
    assert table.read(None, None, None, sba.Empirical()).values.dtype.kind == kind


@pytest.mark.parametrize(
    "values", [[3, 1, 2], [True, False, False], [2.0, 1.0, 3.0], [["a", 1], ["b", 2]]]
)
def test_a_missing_value_from_a_function_changes_no_type(values, tmp_path):
    def source(n, rng, start):
        gap = [None, None] if np.ndim(values) > 1 else None
        return [
            gap if at == 22 else values[rng.integers(len(values))] for at in range(start, start + n)
        ]

    first = values[0] if np.ndim(values) > 1 else values[:1]
    assert drawn(source, tmp_path) == {tuple(map(type, first))}
