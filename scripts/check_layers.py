"""Fails if an import points the wrong way between the package's layers, or goes in a circle.

Imports inside functions and for type checking count like any other.
"""

import ast
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

LAYERS = ["model", "method", "adapters", "store", "engine", "front"]
"""Each may import those before it, and none the package's own `__init__`."""
STRANGERS = {
    "model": {"ray"},
    "method": {"ray", "os", "pathlib", "time", "datetime", "html"},
    "adapters": {"ray", "sba_ray.method"},
    "store": {"ray", "sba_ray.method"},
    "engine": {"ray", "cvxpy", "numba", "scipy"},
    "front": {"ray"},
}
"""What a layer must know nothing of."""
METHOD = [
    *("compiled", "tuning", "inputs", "plan", "stage", "budgets", "deliveries", "estimate"),
    *("judge", "state", "judgement", "allocate", "strategy", "ranking", "search"),
    *("learner", "reform", "purse", "sharing", "crossing", "lookahead", "summary", "selection"),
]
"""The parts of `method`, in the same way."""
RAYS_FOLDER = "engine/ray"


def imports(path: Path) -> Iterator[tuple[int, str]]:
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def faults(package: Path) -> Iterator[str]:
    for rank, layer in enumerate(LAYERS):
        allowed = tuple(f"sba_ray.{name}." for name in LAYERS[: rank + 1])
        for path in sorted((package / layer).rglob("*.py")):
            welcome = {"ray"} if path.parent == package / RAYS_FOLDER else set()
            strangers = tuple(f"{name}." for name in STRANGERS[layer] - welcome | {"unittest"})
            for line, name in imports(path):
                inward, dotted = name.startswith(("sba_ray", ".")), f"{name}."
                if dotted.startswith(strangers) or (inward and not dotted.startswith(allowed)):
                    yield f"{path}:{line}: {layer} must not import {name}"
    for path in sorted((package / "method").rglob("*.py")):
        part = path.relative_to(package / "method").parts[0].removesuffix(".py")
        earlier = METHOD[: METHOD.index(part) + 1] if part in METHOD else []
        for line, name in imports(path):
            if name.startswith("sba_ray.method.") and name.split(".")[2] not in earlier:
                yield f"{path}:{line}: {part} must not import {name}"
    yield from circles(package)


def circles(package: Path) -> Iterator[str]:
    modules = {
        ".".join(["sba_ray", *path.relative_to(package).with_suffix("").parts]).removesuffix(
            ".__init__"
        ): path
        for path in package.rglob("*.py")
    }
    needs = {
        module: {name if name in modules else name.rpartition(".")[0] for _, name in imports(path)}
        for module, path in modules.items()
    }
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        yield "imports go in a circle: " + " -> ".join(reversed(error.args[1]))


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).parents[1] / "sba_ray")) or 0)
