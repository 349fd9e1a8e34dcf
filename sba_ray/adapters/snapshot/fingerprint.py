"""Tells whether a problem is still the one that a journal was written for.

Its `structure` gives the stored results their meaning, and may never change. Its `contents` are
digests of the code and of each value that the code reaches, which the user may accept changes to.
"""

import ast
import re
import weakref
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sba_ray.adapters.problem_files.loader import FILE_MODULE
from sba_ray.adapters.snapshot.contents import CODE, CONSTANT, Implied, attributes, hashed, written
from sba_ray.adapters.snapshot.reach import Binding, Reach
from sba_ray.adapters.snapshot.snapshot import Snapshot
from sba_ray.adapters.snapshot.syntax import definitions, text_of
from sba_ray.model.designs import label, plain
from sba_ray.model.problem import Problem
from sba_ray.model.source import Source

_FIELDS = "goal initial_observations initial_replications vectorized call_size simulation_cost"
_OF_THE_DAY = re.compile(
    r"\b(environ|getenv|argv|getpid|getcwd|cwd|gethostname|cpu_count|mkdtemp|gettempdir|"
    r"TemporaryDirectory|uuid\d|(time|monotonic|perf_counter|now|today)(?=\(\)))\b"
)
"""A value that is made from these differs from one day to the next, and is left to the rerun."""
_first_seen: dict[int, tuple[Callable[[], Any], str]] = {}
_MOST_REMEMBERED = 500
QUESTION = ("goal", "select", "constraints", "measures", "baseline", "indifference")
"""The parts that say what is asked, and not how outputs come about."""


@dataclass(frozen=True)
class Fingerprint:
    structure: dict[str, Any]
    contents: dict[str, list[str]]
    """For each part, the digests that count as unchanged."""
    nearby: dict[str, str] = field(default_factory=dict)
    """Of the files beside a program that the problem does not name."""
    version: int = 5
    """The last stored format that changed how these are made."""

    @property
    def labels(self) -> list[str]:
        return self.structure["designs"]

    @property
    def begins(self) -> str | None:
        return self.structure.get("begins")

    @property
    def families(self) -> dict[str, str]:
        """Each input's, as text."""
        return {it: self.structure[f"inputs[{it!r}].family"] for it in self.structure["inputs"]}


def fingerprint(
    snapshot: Snapshot, designs: int | None = None, implied: Implied | None = None
) -> Fingerprint:
    """Of the problem, or of what it was with only its first `designs`."""
    problem = snapshot.problem.first(designs) if designs else snapshot.problem
    contents = {name: [digest] for name, digest in snapshot.files.digests().items()}
    contents["indifference"] = [", ".join(map(repr, problem.question.indifference))]
    exact: dict[str, Any] = {
        "simulate": problem.simulate,
        "setup": problem.setup,
        "designs": problem.designs.contents,
    }
    exact |= {name: amount for name, amount in problem.amounts.items() if callable(amount)}
    for name, input in problem.inputs.items():
        exact[f"inputs[{name!r}].family"] = input.family
        if input.history is not None:
            kind = "published" if input.published else "history"
            exact[f"inputs[{name!r}].{kind}"] = input.history
    with snapshot.imports:
        for part, value in exact.items():
            contents |= _parts(snapshot, part, value, implied, data=True)
        for name, input in problem.inputs.items():  # whose data is meant to grow
            part = f"inputs[{name!r}].source"
            contents |= _parts(snapshot, part, input.source, implied, data=False)
    return Fingerprint(_structure(problem), contents, snapshot.nearby)


def _structure(problem: Problem) -> dict[str, Any]:
    structure = {name: plain(getattr(problem, name)) for name in _FIELDS.split()}
    structure |= {name: int(structure[name]) for name in _FIELDS.split() if "initial" in name}
    structure |= problem.designs.structure(problem.labels, problem.baseline)
    structure["inputs"] = list(problem.inputs)
    if not (question := problem.question).simple:
        structure["goal"] = " ".join(map(repr, question.goals.items()))  # whose order counts
        structure |= {"select": question.select, "constraints": written(question.constraints)}
    if problem.begins is not None:
        structure["begins"] = str(problem.begins)
    if problem.scales:
        structure["scales"] = plain(problem.scales)
    if problem.measures:
        structure["measures"] = written(question.measures)
    for name, input in problem.inputs.items():
        structure[f"inputs[{name!r}].family"] = label(written(input.family))
        structure[f"inputs[{name!r}].budget"] = input.budget
    amounts = problem.amounts.items()
    return structure | {k: "a function" if callable(v) else plain(v) for k, v in amounts}


def _parts(
    snapshot: Snapshot, part: str, root: Any, implied: Implied | None, *, data: bool
) -> dict[str, list[str]]:
    """Without `data`, only constants count."""
    reach = Reach(root, snapshot.problem.folder, implied)
    found: dict[str, list[tuple[str, str]]] = defaultdict(list)
    whole = data or _is_fixed(root) or isinstance(root, Source)
    found[part].append(_digests(root, reach.digest) if whole else ("", ""))
    for function in reach.functions:
        text = text_of(snapshot.tree(function.__code__.co_filename), function.__code__)
        name = _prefix(snapshot, function.__globals__) + function.__qualname__
        found[f"{part} (the code of {name})"].append((text, text))
    for file in snapshot.late_modules(reach):
        text = ast.unparse(snapshot.tree(str(file)))
        found[f"{part} (the code of {file.name})"].append((text, text))
    for binding in reach.bindings:
        if (data or _is_fixed(binding.value)) and not _varies(snapshot, reach, binding):
            found[f"{part} ({_name(snapshot, binding)})"].append(_digests(*binding[2:]))
    # Designs keep their order. Other namesakes are found in an order that a set may decide.
    order: Callable[[Any], Any] = list if part == "designs" else sorted
    return {
        name: sorted({hashed(order(each)) for each in zip(*pairs, strict=True)})
        for name, pairs in found.items()
    }


def _is_fixed(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_fixed, value))
    if isinstance(value, partial):
        return _is_fixed((*value.args, *value.keywords.values()))
    frozen = getattr(getattr(value, "__dataclass_params__", None), "frozen", False)
    return isinstance(value, (*CONSTANT, *CODE)) or (
        frozen and _is_fixed(tuple(attributes(value).values()))
    )


def _digests(value: Any, digest: str) -> tuple[str, str]:
    """As it is, and as this process first saw it: a run may have filled a cache or a log since."""
    if _is_fixed(value):
        return digest, digest
    if id(value) not in _first_seen or _first_seen[id(value)][0]() is not value:
        try:
            _first_seen[id(value)] = weakref.ref(value), digest
        except TypeError:
            _first_seen[id(value)] = lambda: value, digest
    first = _first_seen[id(value)] = _first_seen.pop(id(value))
    if len(_first_seen) > _MOST_REMEMBERED:
        del _first_seen[next(iter(_first_seen))]
    return digest, first[1]


def _varies(snapshot: Snapshot, reach: Reach, binding: Binding) -> bool:
    owner, name, value, _ = binding
    if isinstance(owner, dict) and not isinstance(value, CODE):
        statements = definitions(snapshot.tree(owner.get("__file__") or ""), {name})
        if any(map(_OF_THE_DAY.search, statements)):
            return True
    return binding.is_machinery or name in reach.rebound  # methods are compared as code


def _name(snapshot: Snapshot, binding: Binding) -> str:
    if isinstance(binding.owner, dict):
        return _prefix(snapshot, binding.owner) + binding.name
    return f"{binding.owner.__qualname__}.{binding.name}"


def _prefix(snapshot: Snapshot, namespace: dict[str, Any]) -> str:
    """The problem's file goes unnamed, since it may have been run, loaded or imported."""
    name, file = namespace.get("__name__", ""), namespace.get("__file__")
    main = name == "__main__" or name.startswith(FILE_MODULE) or file == str(snapshot.problem.file)
    return "" if main else f"{name}."


def changes(stored: Fingerprint, now: Fingerprint, snapshot: Snapshot) -> list[str]:
    """The code and values that differ. A name that only one side has goes with changed code."""
    before, after = stored.contents, now.contents
    changed = [name for name in before if name in after and not {*before[name]} & {*after[name]}]
    lone = [name for name in before.keys() ^ after.keys() if not name.endswith(")")]
    used = [name for name in edited_nearby(stored, now) if name in snapshot.read_by_programs]
    return changed + sorted(lone) + [f"the file {name}" for name in used]


def edited_nearby(stored: Fingerprint, now: Fingerprint) -> list[str]:
    """The files beside a program that have been changed or removed."""
    return [name for name, then in stored.nearby.items() if then != now.nearby.get(name)]


def differences(stored: Fingerprint, now: Fingerprint) -> dict[str, str]:
    """The parts of the structure that differ, and how."""
    then, new = stored.structure, now.structure
    return {
        name: f"{name} was {then.get(name)!r:.80} and is now {new.get(name)!r:.80}"
        for name in then | new
        if then.get(name) != new.get(name)
        and not (name == "designs" and _same_designs(stored, now))
        and not (name == "simulation_cost" and _same_costs(then[name], new[name]))
    }


def _same_costs(then: Any, new: Any) -> bool:
    """One number is the same as a list of it."""
    return isinstance(then, list) != isinstance(new, list) and bool(np.all(np.array(then) == new))


def _same_designs(stored: Fingerprint, now: Fingerprint) -> bool:
    """Whether designs whose labels differ are the same all the same."""
    alike = {*stored.contents["designs"]} & {*now.contents["designs"]}
    return len(stored.labels) == len(now.labels) and bool(alike)
