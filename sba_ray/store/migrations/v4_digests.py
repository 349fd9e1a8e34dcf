"""Formats 2 to 4 digested every field of our own objects, and the files of file managers too."""

from dataclasses import replace
from pathlib import PurePath
from typing import Any

from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.files import is_litter
from sba_ray.adapters.snapshot.fingerprint import Fingerprint, fingerprint
from sba_ray.adapters.snapshot.ours import is_ours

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


def upgraded(stored: Fingerprint, now: Fingerprint, snapshot: Snapshot) -> Fingerprint:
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
        name: now.contents.get(name, digests) if name in same else digests
        for name, digests in stored.contents.items()
        if name in now.contents or not is_litter(PurePath(name.removeprefix("the file ")))
    }
    nearby = {name: it for name, it in stored.nearby.items() if not is_litter(PurePath(name))}
    return replace(stored, contents=contents, nearby=nearby)
