"""Reads the user's source as syntax trees, in which comments and layout do not count."""

import ast
import linecache
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from types import CodeType

_MOST_FILES = 500
"""To stay parsed, for the next run in this process."""


class Syntax:
    def __init__(self, sources: Mapping[str, bytes]) -> None:
        self._sources = sources
        self._trees: dict[str, ast.Module] = {}
        self._functions: dict[str, dict[tuple[int, str], list[ast.AST]]] = {}

    def tree(self, file: str) -> ast.Module:
        """Empty if the source cannot be had."""
        if file not in self._trees:
            try:
                self._trees[file] = _parsed(self._text(file))
            except (OSError, SyntaxError, ValueError):
                self._trees[file] = ast.parse("")
        return self._trees[file]

    def _text(self, file: str) -> bytes | str:
        if file in self._sources:
            return self._sources[file]
        # A notebook keeps its cells in the line cache.
        return (
            Path(file).read_bytes() if Path(file).is_file() else "".join(linecache.getlines(file))
        )

    def text_of(self, code: CodeType) -> str:
        """A function's source, or else its bytecode, which changes with Python's version."""
        file = code.co_filename
        if file not in self._functions:
            found = self._functions[file] = {}
            for node in ast.walk(self.tree(file)):
                if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda):
                    line = min(each.lineno for each in [node, *getattr(node, "decorator_list", [])])
                    found.setdefault((line, getattr(node, "name", "<lambda>")), []).append(node)
        if nodes := self._functions[file].get((code.co_firstlineno, code.co_name)):
            return " ".join(map(ast.unparse, _around(nodes, code) or nodes))
        return repr([(each.co_code, each.co_names, _constants(each)) for each in nested(code)])

    def definitions(self, file: str, name: str) -> str:
        return " ".join(definitions(self.tree(file), {name}))

    def imported(self, file: str) -> list[tuple[str, int]]:
        """The modules that a file may import, each with its level if the import is relative."""
        return _imported(self.tree(file))

    def settings(self, file: str) -> Iterator[list[str]]:
        """The dotted names, such as mp.dps, to which a file assigns outside its functions."""
        statements: list[ast.AST] = list(self.tree(file).body)
        for node in statements:
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                if all(map(str.isidentifier, parts := ast.unparse(node).split("."))):
                    yield parts
            elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
                statements.extend(ast.iter_child_nodes(node))


@lru_cache(_MOST_FILES)
def _parsed(source: bytes | str) -> ast.Module:
    return ast.parse(source)


@lru_cache(_MOST_FILES)
def _imported(tree: ast.Module) -> list[tuple[str, int]]:
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found += [(alias.name, 0) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = f"{node.module}." if node.module else ""
            found += [(parent + alias.name, node.level) for alias in node.names]
    return found


def _around(nodes: list[ast.AST], code: CodeType) -> list[ast.AST]:
    """Of several lambdas on one line, the one that this code came from."""
    spans = {(line, start, end) for line, _, start, end in code.co_positions()}
    bodies = [(node, node.body) for node in nodes if isinstance(node, ast.Lambda)]
    return [node for node, it in bodies if (it.lineno, it.col_offset, it.end_col_offset) in spans]


def _constants(code: CodeType) -> list[str]:
    constants = (each for each in code.co_consts if not isinstance(each, CodeType))
    return [repr(sorted(map(repr, c)) if isinstance(c, frozenset) else c) for c in constants]


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def definitions(tree: ast.Module, names: set[str]) -> Iterator[str]:
    """The top-level assignments to these names, and to those that they use, last first."""
    for statement in reversed(tree.body):
        if isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
            targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
            if any(names & names_in(target) for target in targets):
                names = names | names_in(statement)
                yield ast.unparse(statement)


def names_in(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
