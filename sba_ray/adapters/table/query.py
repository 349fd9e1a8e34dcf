"""Runs a query through SQLAlchemy, a page at a time in the order of its key."""

import hashlib
import re
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sba_ray.adapters.table.connection import Connection
from sba_ray.model.errors import ProblemError, RunError

PATIENCE = 30.0
"""Seconds for which a database that has answered before is tried again."""
_TABLE = re.compile(r"(?:(\w+)\.)?(\w+)")
_MYSQL_TIMESTAMP = 7
"""The protocol's code for that type."""


class OutOfReachError(RunError):
    """The database does not answer."""


class Query:
    def __init__(self, url: Any, sql: str, params: Mapping[str, Any], folder: Path) -> None:
        if not find_spec("sqlalchemy"):
            raise ProblemError("Database needs SQLAlchemy, which the extra named database installs")
        import sqlalchemy as sa

        self._connection = Connection(url, folder)
        self.name = self._connection.name
        self.local: set[str] = set()
        """The columns that are instants, but come as the session's local time with no offset."""
        self._sql, self._params = sql.strip().rstrip(";"), dict(params)
        self.reached = False
        """Whether it has ever answered."""
        try:
            self._rows()
        except sa.exc.ArgumentError as error:
            raise ProblemError(f"Database: params does not suit the query: {error}") from None

    def __str__(self) -> str:
        return f"the database {self.name}"

    def digest(self) -> str:
        """Of the query and its values, which may be private."""
        values = [
            sorted(map(repr, it)) if isinstance(it, set) else it for it in self._params.values()
        ]
        asked = self._sql.split(), sorted(zip(self._params, map(repr, values), strict=True))
        return hashlib.sha256(repr(asked).encode()).hexdigest()[:12]

    def names(self) -> list[str]:
        import sqlalchemy as sa

        def described(result: Any) -> list[str]:
            if self._connection.kind == "mysql":
                self.local = {
                    it[0] for it in result.cursor.description if it[1] == _MYSQL_TIMESTAMP
                }
            return list(result.keys())

        return self.run(
            sa.select(sa.text("*")).select_from(self._rows()).where(sa.false()), described
        )

    def page(self, key: str, columns: Sequence[str], start: Any, end: Any, size: int) -> list[Any]:
        """Rows of the key and the columns, after the key `start` and up to `end`.

        A key that is an instant comes in UTC, since the hour that clocks repeat has no order.
        """
        import sqlalchemy as sa

        column, *rest = map(sa.column, (key, *columns))  # type: ignore[var-annotated]
        order = sa.func.unix_timestamp(column) if key in self.local else column
        labelled = (each.label(f"c{i}") for i, each in enumerate([order, *rest]))
        chosen = sa.select(*labelled).select_from(self._rows()).order_by(column).limit(size)
        for bound, is_start in ((start, True), (end, False)):
            if bound is not None:
                # As the driver gave it, and with no type of SQLAlchemy's to convert or cast it.
                value: Any = sa.type_coerce(bound, sa.types.NullType())
                chosen = chosen.where(order > value if is_start else order <= value)
                if key in self.local and is_start:  # which lets an index be used
                    chosen = chosen.where(column > sa.func.from_unixtime(value - 7200))
        return [(_in_utc(found), *cells) for found, *cells in self.run(chosen, list)]

    def unkeyed(self, key: str) -> int:
        """How many rows have no key."""
        import sqlalchemy as sa

        counted = sa.select(sa.func.count()).select_from(self._rows())
        return int(self.run(counted.where(sa.column(key).is_(None)), lambda it: it.scalar_one()))

    def _rows(self) -> Any:
        import sqlalchemy as sa

        if (table := _TABLE.fullmatch(self._sql)) and not self._params:
            return sa.table(table[2], schema=table[1])
        values: list[Any] = [
            sa.bindparam(name, list(value), expanding=True)
            if isinstance(value, list | tuple | set | range)
            else sa.bindparam(name, value)
            for name, value in self._params.items()
        ]
        # The line end closes a comment that the query may end in.
        return sa.text(self._sql + "\n").bindparams(*values).columns().subquery("chosen")

    def run(self, statement: Any, take: Callable[[Any], Any]) -> Any:
        """Each statement has a transaction of its own, which sees new rows and is rolled back."""
        give_up, pause = time.monotonic() + PATIENCE * self.reached, 0.05
        if (file := self._connection.file) and not file.is_file():  # or SQLite would make it
            raise OutOfReachError(f"{file} does not exist")
        while True:
            connected = False
            try:
                with self._connection.opened() as connection:
                    connected = True
                    answer = take(connection.execute(statement))
                self.reached = True
                return answer
            except Exception as error:
                cause = self._connection.without_secrets(getattr(error, "orig", None) or error)
                unreached = not connected and hasattr(error, "orig")
                passing = unreached or self._connection.will_pass(error)
            # Raised out here, so that the original is not even its context.
            if not passing:
                raise ProblemError(f"{self} cannot be queried: {cause}")
            if time.monotonic() >= give_up:
                raise OutOfReachError(f"{self} does not answer: {cause}")
            time.sleep(pause := min(2 * pause, 2.0))


def _in_utc(key: Any) -> Any:
    return key.astimezone(UTC) if isinstance(key, datetime) and key.tzinfo else key
