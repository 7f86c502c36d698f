"""The small faults that can be put into a module, one at a time."""

import ast
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from pathlib import Path

OPERATORS = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.FloorDiv: ast.Mult,
    ast.Mod: ast.FloorDiv,
    ast.Pow: ast.Mult,
    ast.BitAnd: ast.BitOr,
    ast.BitOr: ast.BitAnd,
    ast.LShift: ast.RShift,
    ast.RShift: ast.LShift,
    ast.And: ast.Or,
    ast.Or: ast.And,
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.Is: ast.IsNot,
    ast.IsNot: ast.Is,
    ast.In: ast.NotIn,
    ast.NotIn: ast.In,
}
PAIRS = [("min", "max"), ("minimum", "maximum"), ("argmin", "argmax"), ("any", "all")]
OPPOSITES = dict(PAIRS) | {second: first for first, second in PAIRS}


@dataclass(frozen=True)
class Mutation:
    path: Path
    node: ast.expr | ast.stmt
    replacement: str
    statement: ast.stmt
    """The innermost one that holds the node."""
    on_import: bool
    """Whether it lies outside all functions' bodies."""

    def applied_to(self, source: bytes) -> bytes:
        lines, node = source.splitlines(keepends=True), self.node
        start = sum(map(len, lines[: node.lineno - 1])) + node.col_offset
        end = sum(map(len, lines[: node.end_lineno - 1])) + node.end_col_offset
        text = f"({self.replacement})" if isinstance(node, ast.expr) else self.replacement
        return source[:start] + text.encode() + source[end:]

    def __str__(self) -> str:
        before, after = ast.unparse(self.node)[:90], self.replacement[:90]
        return f"{self.path}:{self.node.lineno}: `{before}` to `{after}`"


def mutations(root: Path, path: Path) -> Iterator[Mutation]:
    tree = ast.parse((root / path).read_bytes())
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    in_a_body = {node for f in functions for line in f.body for node in ast.walk(line)}
    for node, statement in _nodes(tree, None):
        for fault in _faults(node):
            yield Mutation(path, node, ast.unparse(fault), statement, node not in in_a_body)


def _nodes(node: ast.AST, statement: ast.stmt | None) -> Iterator[tuple[ast.AST, ast.stmt]]:
    """All that runs. Annotations do not, and Python 3.11 misplaces the parts of an f-string."""
    statement = node if isinstance(node, ast.stmt) else statement
    if statement is not None:
        yield node, statement
    if isinstance(node, ast.JoinedStr):
        return
    for field, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST) and field not in ("annotation", "returns"):
                yield from _nodes(child, statement)


def _faults(node: ast.AST) -> Iterator[ast.AST]:
    def changed(**fields: object) -> ast.AST:
        other = copy(node)
        vars(other).update(fields)
        return other

    match node:
        case ast.BinOp(op=op) | ast.BoolOp(op=op) | ast.AugAssign(op=op) if type(op) in OPERATORS:
            yield changed(op=OPERATORS[type(op)]())
        case ast.Compare(ops=[first, *rest]):
            yield changed(ops=[OPERATORS[type(first)](), *rest])
        case ast.UnaryOp(op=ast.Not() | ast.USub() | ast.Invert()):
            yield node.operand
        case ast.Constant(value=bool(flag)):
            yield ast.Constant(not flag)
        case ast.Constant(value=int(number)):
            yield ast.Constant(number + 1)
        case ast.Constant(value=float(number)):
            yield ast.Constant(2 * number or 1.0)
        case ast.Name(id=name, ctx=ast.Load()) if name in OPPOSITES:
            yield changed(id=OPPOSITES[name])
        case ast.Attribute(attr=name, ctx=ast.Load()) if name in OPPOSITES:
            yield changed(attr=OPPOSITES[name])
        case ast.IfExp():
            yield changed(body=node.orelse, orelse=node.body)
        case ast.Expr(value=ast.Call()) | ast.Raise():
            yield ast.Pass()
        case ast.Call(keywords=keywords):  # an argument is not handed on
            for lost in keywords:
                if isinstance(lost.value, ast.Name) and lost.value.id == lost.arg:
                    yield changed(keywords=[kept for kept in keywords if kept is not lost])
