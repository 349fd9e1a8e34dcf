"""Gives the lines of formats 1 to 4 what they left unsaid."""

import re
from typing import Any

_OUTDATED = {"random": True, "outdated": True}
_NUMPY_NAME = re.compile(r"np\.str_\((.*)\)")
_DEFAULT = re.compile(r", tolerance=0\.0(?=[,)])|(?<=^MultivariateNormal\()dimension=None")


def upgraded(raw: dict[str, Any], header: dict[str, Any]) -> dict[str, Any]:
    if raw.get("type") == "outputs":
        texts = (it for it in header["fingerprint"]["structure"].values() if isinstance(it, str))
        # Format 1 did not audit its simulator, and until format 4 periods were drawn another way.
        redrawn = header["version"] < 4 and any(it.startswith("Arrivals(") for it in texts)
        return _OUTDATED | raw if redrawn or "random" not in raw else raw
    if stored := raw.get("fingerprint"):
        code = {name: [digest] for name, digest in stored.get("code", {}).items()}
        stored = {"contents": _plain(code), "version": 1 if code else 4} | stored
        return raw | {"fingerprint": stored | {"structure": _plain(stored["structure"])}}
    return raw


def _plain(parts: dict[str, Any]) -> dict[str, Any]:
    """Without NumPy's spelling of names, and without the defaults of our own classes."""
    return {
        _NUMPY_NAME.sub(r"\1", name): _DEFAULT.sub("", it) if isinstance(it, str) else it
        for name, it in parts.items()
    }
