"""Runs a query through SQLAlchemy, a page at a time in the order of its key."""

import hashlib
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

from sba_ray.model.errors import ProblemError, RunError

PATIENCE = 30.0
"""Seconds for which a database that has answered before is tried again."""
_TABLE = re.compile(r"(?:(\w+)\.)?(\w+)")
_SECRET = re.compile("pass|pwd|secret|token|key|odbc_connect", re.IGNORECASE)


class OutOfReachError(RunError):
    """The database does not answer."""


class Query:
    """The password stays in here: it is in no name, and is cut out of every message."""

    def __init__(self, url: Any, sql: str, params: Mapping[str, Any], folder: Path) -> None:
        try:
            import sqlalchemy as sa
        except ImportError:
            raise ProblemError(
                "Database needs SQLAlchemy, which the extra named database installs"
            ) from None
        try:
            self._url: Any = sa.make_url(getattr(url, "url", url))
        except (sa.exc.ArgumentError, ValueError):
            self._url = None
        if (
            self._url is None
            or "@" in f"{self._url.host}{self._url.username and self._url.database}"
        ):
            raise ProblemError(
                'Database: url must be like "postgresql+psycopg://user:password@host/name" or '
                '"sqlite:///shop.db". In a password, write @ as %40'
            )
        self.name, self._file = f"{self._url.get_backend_name()} {self._url.database}", None
        if self._url.get_backend_name() == "sqlite" and "uri" not in self._url.query:
            self._file = folder / Path(self._url.database or "").expanduser()
            self._url = self._url.set(database=str(self._file))
            self.name = f"sqlite {self._file.name}"
        self._sql, self._params = sql.strip().rstrip(";"), dict(params)
        self._engine: Any = None
        self.reached = False
        """Whether it has ever answered."""
        try:
            self._rows()
        except sa.exc.ArgumentError as error:
            raise ProblemError(f"Database: params does not suit the query: {error}") from None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_engine": None}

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

        everything = sa.select(sa.text("*")).select_from(self._rows()).where(sa.false())
        return self._run(everything, lambda result: list(result.keys()))

    def page(self, key: str, columns: Sequence[str], start: Any, size: int) -> list[Any]:
        """Rows of the key and the columns, from the key `start` itself on."""
        import sqlalchemy as sa

        order, *rest = map(_column, (key, *columns))
        labelled = (column.label(f"c{i}") for i, column in enumerate([order, *rest]))
        chosen = sa.select(*labelled).select_from(self._rows()).order_by(order).limit(size)
        return self._run(chosen if start is None else chosen.where(order >= _bound(start)), list)

    def count(self, key: str, upto: Any) -> int:
        """The rows up to this key or, if that is None, those that have no key."""
        import sqlalchemy as sa

        order = _column(key)
        counted = sa.select(sa.func.count()).select_from(self._rows())
        test = order.is_(None) if upto is None else order <= _bound(upto)
        return int(self._run(counted.where(test), lambda result: result.scalar_one()))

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

    def _run(self, statement: Any, take: Callable[[Any], Any]) -> Any:
        """Each statement has a transaction of its own, which sees new rows and is rolled back."""
        give_up, pause = time.monotonic() + PATIENCE * self.reached, 0.05
        if self._file and not self._file.is_file():  # or SQLite would make it
            raise OutOfReachError(f"{self._file} does not exist")
        while True:
            connected = False
            try:
                with self._connect() as connection:
                    connected = True
                    answer = take(connection.execute(statement))
                self.reached = True
                return answer
            except Exception as error:
                cause = self._without_secrets(getattr(error, "orig", None) or error)
                dropped = getattr(error, "connection_invalidated", False) or "locked" in cause
                passing = dropped or (not connected and hasattr(error, "orig"))
            # Raised out here, so that the original is not even its context.
            if not passing:
                raise ProblemError(f"{self} cannot be queried: {cause}")
            if time.monotonic() >= give_up:
                raise OutOfReachError(f"{self} does not answer: {cause}")
            time.sleep(pause := min(2 * pause, 2.0))

    def _connect(self) -> Any:
        import sqlalchemy as sa

        if self._engine is None:
            # With no pool, nothing is held between stages that may be hours apart.
            self._engine = sa.create_engine(self._url, poolclass=sa.NullPool, hide_parameters=True)
        return self._engine.connect()

    def _without_secrets(self, error: BaseException) -> str:
        options = self._url.normalized_query.items()
        secrets = [value for name, values in options if _SECRET.search(name) for value in values]
        said = " ".join(str(error).split())
        for secret in map(str, filter(None, [self._url.password, *secrets])):
            for form in {secret, quote(secret, safe=""), quote_plus(secret)}:
                said = said.replace(form, "***")
        return said[:400]


def _column(name: str) -> Any:
    import sqlalchemy as sa

    return sa.column(sa.quoted_name(name, quote=True))


def _bound(value: Any) -> Any:
    """A key as the driver gave it, and with no type of SQLAlchemy's to convert or cast it."""
    import sqlalchemy as sa

    return sa.type_coerce(value, sa.types.NullType())
