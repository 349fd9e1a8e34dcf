"""Reads the user's source as syntax trees, in which comments and layout do not count."""

import ast
import linecache
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from types import CodeType

_MOST_FILES = 500
"""To stay parsed, for the next run in this process."""


def tree_of(sources: Mapping[str, bytes], file: str) -> ast.Module:
    """From its pinned source if it has one. Empty if the source cannot be had."""
    try:
        if file in sources:
            return _parsed(sources[file])
        if Path(file).is_file():
            return _parsed(Path(file).read_bytes())
        return _parsed("".join(linecache.getlines(file)))  # where a notebook keeps its cells
    except (OSError, SyntaxError, ValueError):
        return ast.parse("")


@lru_cache(_MOST_FILES)
def _parsed(source: bytes | str) -> ast.Module:
    return ast.parse(source)


@lru_cache(_MOST_FILES)
def imported(tree: ast.Module) -> list[tuple[str, int]]:
    """The modules that a file may import, each with its level if the import is relative."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found += [(alias.name, 0) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = f"{node.module}." if node.module else ""
            found += [(parent + alias.name, node.level) for alias in node.names]
    return found


def settings(tree: ast.Module) -> Iterator[list[str]]:
    """The dotted names, such as mp.dps, to which a file assigns outside its functions."""
    statements: list[ast.AST] = list(tree.body)
    for node in statements:
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            if all(map(str.isidentifier, parts := ast.unparse(node).split("."))):
                yield parts
        elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            statements.extend(ast.iter_child_nodes(node))


def text_of(tree: ast.Module, code: CodeType) -> str:
    """A function's source, or else its bytecode, which changes with Python's version."""
    if nodes := _functions(tree).get((code.co_firstlineno, code.co_name)):
        return " ".join(map(ast.unparse, _around(nodes, code) or nodes))
    return repr([(each.co_code, each.co_names, _constants(each)) for each in nested(code)])


@lru_cache(_MOST_FILES)
def _functions(tree: ast.Module) -> dict[tuple[int, str], list[ast.AST]]:
    """By their first lines and their names."""
    found: dict[tuple[int, str], list[ast.AST]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda):
            line = min(each.lineno for each in [node, *getattr(node, "decorator_list", [])])
            found.setdefault((line, getattr(node, "name", "<lambda>")), []).append(node)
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
