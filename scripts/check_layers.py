"""Fails if an import points the wrong way between the package's layers."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = ["model", "method", "adapters", "engine", "front"]
"""Each may import those before it."""
STRANGERS = {
    "model": {"ray"},
    "method": {"ray", "os", "pathlib", "time", "datetime"},
    "adapters": {"ray", "sba_ray.method"},
    "engine": {"cvxpy", "numba", "scipy"},
    "front": {"ray"},
}
"""What a layer must know nothing of."""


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
        strangers = tuple(f"{name}." for name in STRANGERS[layer])
        for path in sorted((package / layer).rglob("*.py")):
            for line, name in imports(path):
                inward = name.startswith(("sba_ray", ".")) and layer != LAYERS[-1]
                if f"{name}.".startswith(strangers) or (inward and not name.startswith(allowed)):
                    yield f"{path}:{line}: {layer} must not import {name}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).parents[1] / "sba_ray")) or 0)
