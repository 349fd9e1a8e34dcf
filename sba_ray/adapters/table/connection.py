"""How to reach a database from any process, and which of its errors will pass."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

from sba_ray.model.errors import ProblemError

_SECRET = re.compile("pass|pwd|secret|token|key|odbc_connect", re.IGNORECASE)
_PASSING_STATES = ("08", "40", "53", "55P03", "57", "HYT")
"""SQLSTATE's classes for connections, deadlocks, resources, locks, shutdowns and time-outs."""
_PASSING_CODES = {"sqlite": {5, 6}, "mysql": {1040, 1053, 1205, 1213, 1969, 2006, 2013, 3024}}


class Connection:
    """The password stays in here: it is in no name, and is cut out of every message.

    An Engine cannot be sent to another process, so each makes its own.
    """

    def __init__(self, given: Any, folder: Path) -> None:
        import sqlalchemy as sa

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
        import sqlalchemy as sa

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


def _url(given: Any) -> Any:
    import sqlalchemy as sa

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
    import sqlalchemy as sa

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
