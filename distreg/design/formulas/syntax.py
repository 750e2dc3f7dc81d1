"""The Python code in a formula as a syntax tree, and the names that it uses."""

import ast
import re
import unicodedata
from collections.abc import Container
from functools import lru_cache

from distreg.design.formulas.functions import MAKES_LEVELS
from distreg.design.formulas.transforms import STATEFUL

# Matches a string, as group 1, or a name in backticks, as group 2.
QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


def new_tree(text: str) -> ast.expr:
    """Parse code in which a name may be quoted as `name` or Q("name")."""
    code = QUOTED.sub(lambda match: match[1] or f" Q({match[2]!r}) ", text)
    return ast.parse(code.strip(), mode="eval").body


# These trees are shared, and must not be changed.
tree_of = lru_cache(maxsize=256)(new_tree)


def column_name(node: ast.AST, columns: Container[str]) -> str | None:
    """Give the column that a node names, if it is quoted or is one of `columns`."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
        case ast.Name(id=name) if name in columns:
            return name
        case ast.Name(id=name) if not name.isascii():
            # Python normalises identifiers, so that the micro sign arrives as a Greek mu.
            known = getattr(columns, "names", columns)
            return next((c for c in known if unicodedata.normalize("NFKC", c) == name), None)  # type: ignore[union-attr]
        case ast.Attribute() if (dotted := ast.unparse(node)) in columns:
            return dotted
    return None


def names_in(text: str, columns: Container[str]) -> list[tuple[str, str]]:
    """List the names in some code, each as a column, function, setting or other value."""
    found: list[tuple[str, str]] = []
    local: set[str] = set()

    def visit(node: ast.AST, role: str) -> None:
        if isinstance(node, ast.arg):
            local.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            local.add(node.id)
        elif role != "function" and (column := column_name(node, columns)) is not None:
            found.append((column, "column"))
        elif isinstance(node, ast.Name):
            found.append((node.id, role))
        elif isinstance(node, ast.Call):
            visit(node.func, "function")
            ours = isinstance(node.func, ast.Name) and node.func.id in (*STATEFUL, *MAKES_LEVELS)
            for k, argument in enumerate([*node.args, *node.keywords]):
                visit(argument, "setting" if ours and k else role)
        else:
            for child in ast.iter_child_nodes(node):
                visit(child, "value" if role == "function" else role)

    visit(tree_of(text), "value")
    return [(name, role) for name, role in found if name not in local or role == "column"]


@lru_cache(maxsize=256)
def calls_in(text: str) -> tuple[tuple[str, str], ...]:
    """List the plain functions that some code calls, outermost first, each with its call."""
    calls = (node for node in ast.walk(tree_of(text)) if isinstance(node, ast.Call))
    return tuple((n.func.id, ast.unparse(n)) for n in calls if isinstance(n.func, ast.Name))


def dotted_names(text: str) -> list[str]:
    """List the chains of attributes in some code, such as ``a.b`` and ``a.b.c``."""
    chains = (ast.unparse(n) for n in ast.walk(tree_of(text)) if isinstance(n, ast.Attribute))
    return [chain for chain in chains if all(map(str.isidentifier, chain.split(".")))]


def has_caret_power(text: str, flags: Container[str]) -> bool:
    """Tell whether ``^`` joins something other than comparisons and the bool columns `flags`."""

    def is_logical(node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp):
            return isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor)
        method = isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
        inverted = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert)
        named = (column_name(node, flags) or "") in flags
        return isinstance(node, ast.Compare) or method or inverted or named

    return any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and not (is_logical(node.left) and is_logical(node.right))
        for node in ast.walk(tree_of(text))
    )


def adds_comparisons(text: str) -> bool:
    """Tell whether some code adds one comparison to another."""
    sums = (
        n for n in ast.walk(tree_of(text)) if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Add)
    )
    return any(isinstance(n.left, ast.Compare) and isinstance(n.right, ast.Compare) for n in sums)
