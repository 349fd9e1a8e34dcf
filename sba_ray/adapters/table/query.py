"""Runs a query through SQLAlchemy, a page at a time in the order of its key.

SQLAlchemy is optional, so this is imported only once a `Database` is made.
"""

import hashlib
import inspect
import re
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

import sqlalchemy as sa

from sba_ray.adapters.table.cells import OutOfReachError
from sba_ray.model.errors import ProblemError

PATIENCE = 30.0
"""Seconds for which a database that has answered before is tried again."""
_TABLE = re.compile(r"(?:(\w+)\.)?(\w+)")
_MYSQL_TIMESTAMP = 7
"""The protocol's code for that type."""
_SECRET = re.compile("pass|pwd|secret|token|key|odbc_connect", re.IGNORECASE)
_PASSING_STATES = ("08", "40", "53", "55P03", "57", "HYT")
"""SQLSTATE's classes for connections, deadlocks, resources, locks, shutdowns and time-outs."""
_PASSING_CODES = {"sqlite": {5, 6}, "mysql": {1040, 1053, 1205, 1213, 1969, 2006, 2013, 3024}}


class _Connection:
    """The password stays in here: it is in no name, and is cut out of every message.

    An Engine cannot be sent to another process, so each makes its own.
    """

    def __init__(self, given: Any, folder: Path) -> None:
        self._make: Callable[[], Any] | None = given if callable(given) else None
        self._engine: Any = given() if self._make else None
        engine: Any = self._engine if self._make else given
        is_engine = isinstance(engine, sa.Engine)
        if self._make and not is_engine:
            raise ProblemError("Database: the function given as url must return an Engine")
        self.url = url = _url(engine.url if is_engine else engine)
        self._settings = _settings(engine) if is_engine and not self._make else {}
        self.kind = url.get_backend_name().replace("mariadb", "mysql")
        self.name, self.file = f"{url.get_backend_name()} {url.database}", None
        if self.kind == "sqlite" and "uri" not in url.query:
            file = folder / Path(url.database or "").expanduser()
            self.name = f"sqlite {file.name}"
            if not self._make:
                self.file, self.url = file, url.set(database=str(file))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_engine": None}

    def opened(self) -> Any:
        if self._engine is None:
            # With no pool, nothing is held between stages that may be hours apart.
            settings = {"poolclass": sa.NullPool, "hide_parameters": True, **self._settings}
            self._engine = self._make() if self._make else sa.create_engine(self.url, **settings)
        return self._engine.connect()

    def will_pass(self, error: Any) -> bool:
        """Whether an error in a statement is worth waiting out, by the driver's code for it."""
        cause = getattr(error, "orig", None)
        first = next(iter(getattr(cause, "args", ())), None)
        state = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
        state = state or (first if isinstance(first, str) and len(first) == 5 else "")  # ODBC
        code = getattr(cause, "sqlite_errorcode", 0) % 256 or getattr(cause, "errno", None) or first
        return bool(
            getattr(error, "connection_invalidated", False)
            or state.startswith(_PASSING_STATES)
            or (isinstance(code, int) and code in _PASSING_CODES.get(self.kind, ()))
        )

    def without_secrets(self, error: BaseException) -> str:
        arguments = self._settings.get("connect_args", {}).items()
        options = [*self.url.normalized_query.items(), *((k, [v]) for k, v in arguments)]
        secrets = [value for name, values in options if _SECRET.search(name) for value in values]
        said = " ".join(str(error).split())
        for secret in map(str, filter(None, [self.url.password, *secrets])):
            for form in {secret, quote(secret, safe=""), quote_plus(secret)}:
                said = said.replace(form, "***")
        return said[:400]


class Query:
    def __init__(self, url: Any, sql: str, params: Mapping[str, Any], folder: Path) -> None:
        self._connection = _Connection(url, folder)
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
        counted = sa.select(sa.func.count()).select_from(self._rows())
        return int(self.run(counted.where(sa.column(key).is_(None)), lambda it: it.scalar_one()))

    def _rows(self) -> Any:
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


def _url(given: Any) -> Any:
    try:
        url = sa.make_url(given)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if url is None or "@" in f"{url.host}{url.username and url.database}":
        raise ProblemError(
            'Database: url must be like "postgresql+psycopg://user:password@host/name" or '
            '"sqlite:///shop.db". In a password, write @ as %40'
        )
    return url


def _settings(engine: Any) -> dict[str, Any]:
    """The arguments that make an Engine like this one from its URL, or else a refusal."""
    level = getattr(engine.dialect, "_on_connect_isolation_level", None)
    settings: dict[str, Any] = {"isolation_level": level} if level else {}
    plain = sa.create_engine(engine.url, **settings)
    theirs, usual = _connect_args(engine), _connect_args(plain)
    in_memory = engine.url.database in (None, "", ":memory:") and engine.name == "sqlite"
    if theirs is None or usual is None or in_memory or _listeners(engine) != _listeners(plain):
        raise ProblemError(
            "Database: this Engine has a creator, event listeners or data in memory, which "
            "another process would lack. Give a function that makes the Engine in its place"
        )
    # psycopg's context is made afresh for each Engine.
    own = {k: v for k, v in theirs.items() if k != "context" and v != usual.get(k, ...)}
    options = dict(engine.get_execution_options())
    return settings | {"connect_args": own, "execution_options": options}


def _connect_args(engine: Any) -> dict[str, Any] | None:
    """SQLAlchemy keeps them only in the function that connects."""
    creator = getattr(engine.pool, "_creator", None)
    if not (inspect.isfunction(creator) and creator.__module__.startswith("sqlalchemy.")):
        return None
    held = inspect.getclosurevars(creator).nonlocals
    return next((dict(it) for name, it in held.items() if name.startswith("cparams")), None)


def _listeners(engine: Any) -> list[int]:
    return [
        sum(len(list(getattr(part.dispatch, name))) for name in part.dispatch._event_names)
        for part in (engine, engine.pool, engine.dialect)
    ]
