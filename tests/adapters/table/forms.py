"""Writes one table in every form that is read."""

import bz2
import gzip
import json
import lzma
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import xlwt

import sba_ray as sba


def _csv(data):
    return data.to_csv(index=False).encode()


def _lines(data):
    return "".join(json.dumps(row) + "\n" for row in data.to_dict("records")).encode()


def _zipped(data, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Calls")
        archive.writestr("__MACOSX/._calls.csv", b"\0")
        archive.writestr("export/calls.csv", _csv(data))


def _xls(data, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Calls")
    for r, row in enumerate([data.columns, *data.astype(object).to_numpy().tolist()]):
        for c, cell in enumerate(row):
            if cell == cell:
                sheet.write(r, c, cell)
    book.save(path)


def _dressed(data):
    money = data["x"].map(lambda x: "" if x != x else f"${x:,.3f}" if x >= 0 else f"(${-x:,.3f})")
    header, rows = _csv(data.assign(x=money)).decode().split("\n", 1)
    return f"# Exported\n\n{header}\n,,[USD]\n{rows}\nMin,,0\nMax,,9\nCount,,3\n".encode()


def _bytes(content):
    return lambda data, path: path.write_bytes(content(data))


def _json(**options):
    return lambda data, path: data.to_json(path, **options)


WRITERS = {
    "plain.csv": _bytes(_csv),
    "dressed.csv": _bytes(_dressed),
    "german.csv": lambda data, path: data.to_csv(path, sep=";", decimal=",", float_format="%.4f"),
    "t.csv.gz": _bytes(lambda data: gzip.compress(_csv(data))),
    "t.csv.bz2": _bytes(lambda data: bz2.compress(_csv(data))),
    "t.csv.xz": _bytes(lambda data: lzma.compress(_csv(data))),
    "t.csv.zst": _bytes(lambda data: pa.compress(_csv(data), "zstd", asbytes=True)),
    "t.zip": _zipped,
    "t.jsonl": _bytes(_lines),
    "t.jsonl.gz": _bytes(lambda data: gzip.compress(_lines(data))),
    "records.json": _json(orient="records"),
    "indented.json": _json(orient="records", indent=2),
    "columns.json": _json(),
    "split.json": _json(orient="split"),
    "table.json": _json(orient="table"),
    "t.feather": pd.DataFrame.to_feather,
    "t.parquet": pd.DataFrame.to_parquet,
    "narrow.parquet": lambda data, path: data.astype({"x": "float32"}).to_parquet(path),
    "partitioned": lambda data, path: data.to_parquet(path, partition_cols=["id", "team"]),
    "t.xlsx": lambda data, path: data.to_excel(path, index=False),
    "t.ods": lambda data, path: data.to_excel(path, index=False, engine="odf"),
    "t.xls": _xls,
}
FORMS = [*WRITERS, "DataFrame", "database"]


def generated(seed, rows):
    rng = np.random.default_rng(seed)
    x = np.round(rng.normal(0, 10 ** rng.uniform(0, 3), rows), 3)
    x[1:][rng.random(rows - 1) < 0.1] = np.nan
    teams = rng.choice(["sales", "Süd, Ost", 'the "B" team'], rows)
    return pd.DataFrame({"id": np.arange(rows) + 1, "team": teams, "x": x})


def table(form, data, folder, column, **options):
    if form == "DataFrame":
        return sba.Table(data, column, **options)
    path = folder / form
    if form == "database":
        with closing(sqlite3.connect(path)) as connection:
            data.to_sql("calls", connection, if_exists="replace", index=False)
        return sba.Database(f"sqlite:///{path}", "calls", column, key="id", **options)
    if not path.exists():
        WRITERS[form](data, path)
    return sba.Table(path, column, **options)
