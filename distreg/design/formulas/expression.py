"""Evaluate the Python code in a formula against a table."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import lru_cache, partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from distreg.arrays import Floats
from distreg.design.formulas.parser import FormulaFactor
from distreg.design.formulas.transforms import STATEFUL, Basis, Foreign, Scale, State, Transform
from distreg.design.tables import levels
from distreg.design.tables.table import (
    Column,
    Table,
    as_column,
    as_numbers,
    is_dask,
    is_frame,
    is_numeric,
)
from distreg.errors import DistregError, suggest


def _hashed(data: Any, levels_: int = 0, contrasts: Any = None, **options: Any) -> levels.Labels:
    count = options.pop("levels", levels_)
    buckets = np.asarray(TRANSFORMS["hashed"](data, count, **options).__wrapped__)
    spans = options.get("spans_intercept", False)
    return levels.factor(buckets, contrasts, spans_intercept=spans)


_BUILT_IN = {**TRANSFORMS, "C": levels.factor, "steps": levels.steps, "hashed": _hashed}
_MUTABLE = (list, dict, set, np.ndarray, pd.Series)
_MAKES_LEVELS = ("C", "steps", "hashed")
_FILLS_GAPS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
_FILLS_GAPS |= {"ffill", "bfill", "interpolate", "lag", "shift"}
KNOWN_ROW_WISE = frozenset(
    {*_BUILT_IN, *(name for name, value in vars(np).items() if isinstance(value, np.ufunc))}
    - {"lag"}
)
_FROM_R = {
    "offset": "Pass offset= or exposure= beside the formula.",
    "factor": "Write C(...) for a factor.",
    "cbind": "Write 'successes + failures ~ ...'.",
    "ns": "Write cr(...) for a natural cubic spline.",
}
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclass(frozen=True)
class Scope:
    """What the names in a formula stand for: columns, or the caller's variables."""

    columns: frozenset[str]
    context: dict[str, Any]

    @classmethod
    def resolve(
        cls, factors: Iterable[FormulaFactor], table: Table, context: Mapping[str, Any]
    ) -> "Scope":
        """Look up every name. A variable with one value for each row joins the table."""
        columns, kept = set(), {}
        for factor in factors:
            for name, role in _names(factor, table):
                value = context.get(name)
                if role != "function" and name in table:
                    columns.add(name)
                elif role in ("column", "value") and _has_rows(value, len(table)):
                    if is_frame(value) and role != "column":
                        raise DistregError(
                            f"{factor.text} reads from the frame {name!r}, so it could not be "
                            "applied to new data. Name the column itself."
                        )
                    table.add(name, value)
                    columns.add(name)
                elif role == "column":
                    table[name]
                elif name in context and (role != "function" or callable(value)):
                    if not _is_built_in(name, value):
                        kept[name] = copy(value) if isinstance(value, _MUTABLE) else value
                elif name not in _BUILT_IN and not hasattr(builtins, name):
                    known = [*_BUILT_IN, *context] if role == "function" else table.names
                    kind = "function" if role == "function" else "column or variable"
                    raise DistregError(
                        f"There is no {kind} {name!r}, which {factor.text} uses. "
                        f"{_FROM_R.get(name) or suggest(name, known)}"
                    )
        return cls(frozenset(columns), kept)

    def compile(self, factor: FormulaFactor) -> "Expression":
        """Prepare a factor for evaluation."""
        if not factor.is_code:
            return Expression(factor.text, (factor.text,))
        names = _names(factor, self.columns)
        columns = tuple(n for n, role in names if role != "function" and n in self.columns)
        stateful = frozenset(n for n, role in names if role == "function" and self.stateful(n))
        return _compile(factor.text, tuple(dict.fromkeys(columns)), stateful)

    def narrowed(self, factors: Iterable[FormulaFactor]) -> "Scope":
        """Keep only what some factors use."""
        used = {name for factor in factors for name, _ in _names(factor, self.columns)}
        return Scope(self.columns & used, {k: v for k, v in self.context.items() if k in used})

    def stateful(self, name: str) -> Callable[..., Transform] | None:
        """Give the transform that a function's name stands for, if that is stateful."""
        if name not in self.context:
            return STATEFUL.get(name)
        stateful = getattr(self.context[name], "__is_stateful_transform__", False)
        return partial(Foreign, self.context[name]) if stateful else None

    def __reduce__(self) -> tuple[Any, ...]:
        # Modules cannot be pickled, but they can be imported again.
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in self.context.items() if k not in modules}
        return _restore_scope, (self.columns, others, modules)


def _is_built_in(name: str, value: Any) -> bool:
    """Tell whether the caller merely imported formulaic's or patsy's version of one of ours."""
    from_patsy = str(getattr(value, "__module__", "")).startswith("patsy")
    return name in TRANSFORMS and (value is TRANSFORMS[name] or from_patsy)


def _restore_scope(columns: frozenset[str], others: dict, modules: dict[str, str]) -> Scope:
    imported = {name: __import__(path, fromlist=["_"]) for name, path in modules.items()}
    return Scope(columns, others | imported)


@dataclass(frozen=True)
class Expression:
    """A factor, ready to evaluate.

    Attributes
    ----------
    calls
        For each stateful transform, inner ones first: code that gives it and its argument.
    innermost
        Those of them whose argument needs nothing fitted.
    functions
        The name of every function and method called.
    outer
        The function that is called last, if the code is a call.
    direct
        Whether its first argument is simply a column.
    """

    text: str
    columns: tuple[str, ...]
    code: CodeType | None = None
    calls: tuple[tuple[str, CodeType], ...] = ()
    innermost: tuple[str, ...] = ()
    functions: frozenset[str] = frozenset()
    outer: str | None = None
    direct: bool = True

    @property
    def passes_gaps_on(self) -> bool:
        """Whether a gap in a column must be taken as a gap in the result, whatever that says."""
        sees_them = self.code is None or (self.direct and self.outer in ("C", "steps"))
        return not sees_them and not self.functions & _FILLS_GAPS

    def evaluate(self, table: Table, scope: Scope, states: Mapping[str, State]) -> Any:
        """Give the factor's value for every row."""
        if self.code is None:
            return table[self.text]
        return self._run(self.code, table, scope, states)

    def argument(
        self, key: str, table: Table, scope: Scope, states: Mapping[str, State]
    ) -> tuple[Transform, Floats]:
        """Give one of the stateful transforms, and the values it is applied to."""
        return self._run(dict(self.calls)[key], table, scope, states)

    def failure(self, error: Exception) -> DistregError:
        """Word an error that arose in this factor."""
        return DistregError(f"{self.text} cannot be evaluated: {str(error).rstrip('.')}.")

    def _run(self, code: CodeType, table: Table, scope: Scope, states: Mapping[str, State]) -> Any:
        def bind(name: str, values: Any, /, *args: Any, **kwargs: Any) -> tuple[Transform, Floats]:
            label = self.columns[0] if len(self.columns) == 1 else self.text
            make: Any = scope.stateful(name)
            transform, numbers = make(*args, **kwargs), as_numbers(as_column(values, label), label)
            if numbers.ndim != 1 and (
                numbers.ndim != 2 or not isinstance(transform, Scale | Foreign)
            ):
                raise ValueError(f"{name} takes one column, not an array of shape {numbers.shape}")
            return transform, numbers

        def apply(key: str, bound: tuple[Transform, Floats]) -> Any:
            transform, values = bound
            result = transform.apply(values, states[key])
            if isinstance(result, Basis):
                result.values[np.isinf(values)] = np.inf  # or it would pass for a gap
            return result

        def run(as_floats: bool) -> Any:
            names = {**_BUILT_IN, **scope.context, "__bind": bind, "__apply": apply}
            for k, name in enumerate(self.columns):
                names[f"__column{k}"] = _operand(table[name], as_floats, self.passes_gaps_on)
            with np.errstate(all="ignore"):
                return eval(code, names)

        try:
            # Integers overflow in silence, so they stay integers only as levels or if floats fail.
            if self.outer in _MAKES_LEVELS:
                return run(as_floats=False)
            if not any(table[name].dtype.kind in "iub" for name in self.columns):
                return run(as_floats=True)
            with suppress(Exception):
                result = run(as_floats=True)
                if getattr(getattr(result, "dtype", None), "kind", "f") not in "OU":
                    return result
            return run(as_floats=False)
        except Exception as error:
            for name in self.columns:
                if not is_numeric(table[name]) and table[name].dtype.kind == "O":
                    levels.Labels.of(table[name], name).refuse_numbers_as_text(name)
            raise self.failure(error) from error


def _operand(column: Column, as_floats: bool, fill_gaps: bool) -> Any:
    if as_floats and is_numeric(column):
        column = as_numbers(column, "")
    elif is_numeric(column):
        if fill_gaps and not isinstance(column, np.ndarray):
            # NumPy cannot work with pd.NA, and these rows are marked as gaps afterwards.
            column = column.to_numpy(column.dtype.numpy_dtype, na_value=column.dropna()[:1].sum())
        if column.dtype.kind in "iu" and column.dtype.itemsize < 8:
            column = column.astype(np.int64 if isinstance(column, np.ndarray) else "Int64")
    if isinstance(column, np.ndarray):
        column = column.view()
        column.flags.writeable = False
    if column.ndim > 1:
        return column
    return pd.Series(column, dtype=object if column.dtype == object else None, copy=False)


def _has_rows(value: Any, n_rows: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == n_rows
    shape = None if is_dask(value) else getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n_rows,)


def _tree(text: str) -> ast.expr:
    """Parse code in which a name may be quoted as `name` or Q("name")."""
    code = _QUOTED.sub(lambda match: match[1] or f" Q({match[2]!r}) ", text)
    return ast.parse(code.strip(), mode="eval").body


_cached_tree = lru_cache(maxsize=256)(_tree)


def _column_name(node: ast.AST, columns: Container[str]) -> str | None:
    """Give the column that a node names, if it is quoted or is one of `columns`."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
        case ast.Name(id=name) if name in columns:
            return name
        case ast.Name(id=name) if not name.isascii():
            # Python normalises identifiers, so that the micro sign arrives as a Greek mu.
            known: Any = getattr(columns, "names", columns)
            return next((c for c in known if unicodedata.normalize("NFKC", c) == name), None)
        case ast.Attribute() if (dotted := ast.unparse(node)) in columns:
            return dotted
    return None


def _names(factor: FormulaFactor, columns: Container[str]) -> list[tuple[str, str]]:
    """List the names in a factor, each as a column, function, setting or other value."""
    if not factor.is_code:
        return [(factor.text, "column")]
    found: list[tuple[str, str]] = []
    local: set[str] = set()

    def visit(node: ast.AST, role: str) -> None:
        if isinstance(node, ast.arg):
            local.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            local.add(node.id)
        elif role != "function" and (column := _column_name(node, columns)) is not None:
            found.append((column, "column"))
        elif isinstance(node, ast.Name):
            found.append((node.id, role))
        elif isinstance(node, ast.Call):
            visit(node.func, "function")
            ours = isinstance(node.func, ast.Name) and node.func.id in (*STATEFUL, *_MAKES_LEVELS)
            for k, argument in enumerate([*node.args, *node.keywords]):
                visit(argument, "setting" if ours and k else role)
        else:
            for child in ast.iter_child_nodes(node):
                visit(child, "value" if role == "function" else role)

    visit(_cached_tree(factor.text), "value")
    return [(name, role) for name, role in found if name not in local or role == "column"]


class _Rewriter(ast.NodeTransformer):
    """Give columns safe names, and route each stateful transform through its state."""

    def __init__(self, columns: tuple[str, ...], stateful: frozenset[str]) -> None:
        self.columns, self.stateful = columns, stateful
        self.calls: dict[str, CodeType] = {}
        self.innermost: list[str] = []
        self.functions: set[str] = set()
        self._n_calls = 0

    def visit(self, node: ast.AST) -> Any:
        if (column := _column_name(node, self.columns)) is not None:
            return ast.Name(f"__column{self.columns.index(column)}", ast.Load())
        if not isinstance(node, ast.Call):
            return self.generic_visit(node)
        key, before = ast.unparse(node), self._n_calls
        self.functions.add(getattr(node.func, "id", None) or getattr(node.func, "attr", ""))
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if not isinstance(node.func, ast.Name):
            node.func = self.generic_visit(node.func)  # type: ignore[assignment]
        elif node.func.id in self.stateful:
            arguments = [ast.Constant(node.func.id), *node.args]
            bound = ast.Call(ast.Name("__bind", ast.Load()), arguments, node.keywords)
            self.calls[key] = _code(bound)
            if self._n_calls == before:
                self.innermost.append(key)
            self._n_calls += 1
            return ast.Call(ast.Name("__apply", ast.Load()), [ast.Constant(key), bound], [])
        return node


def _code(node: ast.expr) -> CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


@lru_cache(maxsize=256)
def _compile(text: str, columns: tuple[str, ...], stateful: frozenset[str]) -> Expression:
    tree, rewriter = _tree(text), _Rewriter(columns, stateful)
    outer, direct = None, False
    if isinstance(tree, ast.Call) and tree.args:
        outer = getattr(tree.func, "id", None)
        direct = _column_name(tree.args[0], columns) is not None
    code = _code(rewriter.visit(tree))
    calls, functions = tuple(rewriter.calls.items()), frozenset(rewriter.functions)
    return Expression(
        text, columns, code, calls, tuple(rewriter.innermost), functions, outer, direct
    )
