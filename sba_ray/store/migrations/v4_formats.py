"""What format 5 changed in the records, summaries and digests of all before it."""

import math
import re
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.contents import is_ours
from sba_ray.adapters.snapshot.files import is_litter
from sba_ray.adapters.snapshot.fingerprint import Fingerprint, fingerprint
from sba_ray.model.question import UNNAMED
from sba_ray.model.result.designs import column

_OUTDATED = {"random": True, "outdated": True}
_NUMPY_NAME = re.compile(r"np\.str_\((.*)\)")
_DEFAULT = re.compile(r", tolerance=0\.0(?=[,)])|(?<=^MultivariateNormal\()dimension=None")
_OF_FORMAT_3: dict[str, dict[str, Any]] = {
    **{name: {"origin": 0.0} for name in ("Normal", "LogNormal", "NegativeBinomial")},
    **{name: {"unit": 1.0} for name in ("Gamma", "Weibull")},
    **{name: {"tolerance": 0.0} for name in ("AtMost", "AtLeast")},
    "MultivariateNormal": {"dimension": None, "origin": 0.0},
    "Empirical": {"text": False, "basis": None},
    "Arrivals": {"basis": None},
    "Input": dict.fromkeys(["source", "budget", "batch", "history", "timeout"])
    | {"cost": 1.0, "wait": 0.0, "retries": 2},
}
_OF_FORMAT_4: dict[str, dict[str, Any]] = _OF_FORMAT_3 | {
    **{name: {"tolerance": 0.0, "chance": None} for name in ("AtMost", "AtLeast")},
    "Arrivals": {"basis": None, "rounded": None, "replay": False},
    "Published": {"sd": None},
    "Between": {"log": False},
}
"""The defaults that each class had. Nothing here may change."""


def record(raw: dict[str, Any], header: dict[str, Any]) -> dict[str, Any]:
    """A line, with what it left unsaid."""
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


def summary(raw: dict[str, Any]) -> dict[str, Any]:
    """With the fields that it may lack."""
    means = column(raw["designs"], "mean").tolist()
    unknown = [math.nan] * len(means)
    asked = {"goal": raw["goal"], "indifference": raw["indifference"], "limits": []}
    lacking = {
        "selected": [raw["best_index"]],
        "outputs": [{"output": UNNAMED, "mean": means, "low": unknown, "high": unknown} | asked],
        "shortlist": list(range(len(means))),
        "expected_loss": None,
        "doubts": [],
        "named": False,
    }
    return lacking | raw | {"budgets": [{"loss_if_doubled": None} | it for it in raw["budgets"]]}


def digests(stored: Fingerprint, now: Fingerprint, snapshot: Snapshot) -> Fingerprint:
    """From format 2 they held every field of our objects, and the files of file managers too."""
    problem = snapshot.problem
    names = {f"inputs[{it!r}].history": f"inputs[{it!r}].published" for it in problem.published}
    stored = replace(stored, contents={names.get(k, k): it for k, it in stored.contents.items()})
    # These digests held caches too. The structure says all of a family of ours, and of a problem.
    families = problem.families.items()
    same = {f"inputs[{name!r}].family" for name, it in families if is_ours(type(it))}
    same |= {name for name in stored.contents if name.endswith(" (problem)")}
    for defaults in (_OF_FORMAT_3, _OF_FORMAT_4):
        then = fingerprint(snapshot, len(now.labels), defaults).contents
        same |= {name for name, it in stored.contents.items() if {*it} & {*then.get(name, ())}}
    contents = {
        name: now.contents.get(name, it) if name in same else it
        for name, it in stored.contents.items()
        if name in now.contents or not is_litter(PurePath(name.removeprefix("the file ")))
    }
    nearby = {name: it for name, it in stored.nearby.items() if not is_litter(PurePath(name))}
    return replace(stored, contents=contents, nearby=nearby)
