"""`Database`: the rows of a query as a source of observations."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from sba_ray.adapters.table.options import Column, Options
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.adapters.table.table import Table
from sba_ray.model.errors import ProblemError
from sba_ray.model.home import problem_folder


class Database(Table):
    """Observations from a database, in the order of a key. It needs SQLAlchemy.

    Args:
        url: As SQLAlchemy takes it, such as "postgresql+psycopg://user:password@host/name". The
            path in "sqlite:///shop.db" starts from the problem file. Or an `Engine`, or a function
            that makes one, which is called in each process that reads.
        query: A SELECT statement, with `:name` for each value; or the name of a table.
        column: A name in the query's result, or a list of them.
        key: A column of the result that is unique, and higher in each new row.
        params: The query's values. A list fills `IN :name`.
        options: Those of `Table`, such as `follow`, `group`, `period` and `missing`.

    Examples:
        >>> import sqlite3
        >>> db = sqlite3.connect("shop.db")
        >>> _ = db.executescript("CREATE TABLE sales AS SELECT 1 AS id, 4 AS units")
        >>> db.close()
        >>> sba.Database("sqlite:///shop.db", "sales", "units", key="id")(None).tolist()
        [4.0]
    """

    def __init__(
        self,
        url: Any,
        query: str,
        column: Column | Sequence[Column],
        *,
        key: str,
        params: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        for name, text in {"query": query, "key": key}.items():
            if not (isinstance(text, str) and text.strip()):
                raise ProblemError(f"Database: {name} must be text, not a {type(text).__name__}")
        if not isinstance(params, Mapping | None):
            raise ProblemError('Database: params must be like {"team": "sales"}')
        if not find_spec("sqlalchemy"):
            raise ProblemError("Database needs SQLAlchemy, which the extra named database installs")
        from sba_ray.adapters.table.query import Query

        self._key, self._query = key, Query(url, query, params or {}, problem_folder())
        super().__init__(self._query.name, column, **options)

    def _located(self, path: str, data: None) -> tuple[str, Any]:
        return f"{path}, query {self._query.digest()}, key {self._key!r}", self._query

    def rows(self, options: Options) -> QueryReader:
        return QueryReader(self._query, self._key, options)
