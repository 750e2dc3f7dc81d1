"""Evaluate the Python code in a formula against a table."""

import ast
import builtins
import sys
from collections.abc import Callable, Container, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from types import CodeType, ModuleType
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.design.formulas.calendar import clock, holds_times
from distreg.design.formulas.functions import BUILT_IN, MAKES_LEVELS, is_built_in
from distreg.design.formulas.habits import FOR_NAMES, refuse_habits
from distreg.design.formulas.operands import Integers, exactly, operand
from distreg.design.formulas.parser import FormulaFactor
from distreg.design.formulas.smooths import N_MARGINS
from distreg.design.formulas.syntax import (
    calls_in,
    column_name,
    dotted_names,
    has_caret_power,
    names_in,
    new_tree,
    tree_of,
)
from distreg.design.formulas.time_columns import spellings_in, with_spellings
from distreg.design.formulas.transforms import STATEFUL, Basis, Foreign, Scale, State, Transform
from distreg.design.tables import levels
from distreg.design.tables.table import (
    Table,
    as_column,
    as_numbers,
    has_rows,
    is_frame,
    is_numeric,
)
from distreg.errors import DistregError, suggest

_MUTABLE = (list, dict, set, np.ndarray, pd.Series)
_FILLS_GAPS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
_FILLS_GAPS |= {"ffill", "bfill", "interpolate", "lag", "shift"}
CARET = "Python reads ^ as exclusive or. For a power, write **."


@dataclass(frozen=True)
class Scope:
    """What the names in a formula stand for: columns, or the caller's variables.

    A dotted key in `context` is a submodule, kept only so that it is imported again on loading.
    `spellings` say how ``clock`` and ``seasons`` read some of the columns. `written` has the calls
    that distreg wrote itself, and whose function the caller has one of the same name for.
    """

    NOT_SAVED: ClassVar = ("spellings",)

    columns: frozenset[str]
    context: dict[str, Any]
    spellings: dict[str, str] = field(default_factory=dict)
    written: frozenset[str] = frozenset()

    @classmethod
    def resolve(
        cls,
        factors: Iterable[FormulaFactor],
        table: Table,
        context: Mapping[str, Any],
        written: Iterable[str] = (),
    ) -> "Scope":
        """Look up every name. A variable with one value for each row joins the table."""
        columns, kept, factors = set(), {}, list(factors)
        calls = (calls_in(text)[0] for text in written)
        ours = frozenset(call for name, call in calls if callable(context.get(name)))
        for factor in factors:
            hidden = _hidden(factor.text, context, ours) if factor.is_code else ()
            for name, role in _names(factor, table):
                value = context.get(name)
                if role != "function" and name in table:
                    columns.add(name)
                elif role in ("column", "value") and has_rows(value, len(table)):
                    if is_frame(value) and role != "column":
                        raise DistregError(
                            f"{factor.text} reads from the frame {name!r}, so it could not be "
                            "applied to new data. Name the column itself."
                        )
                    table.add(name, value)
                    columns.add(name)
                elif role == "column":
                    table[name]
                elif name in context and (role != "function" or name not in hidden):
                    if not is_built_in(name, value):
                        kept[name] = copy(value) if isinstance(value, _MUTABLE) else value
                elif not _is_provided(name, role):
                    known = [*BUILT_IN, *STATEFUL, *context]
                    advice = suggest(name, known) if role == "function" else table.advice(name)
                    kind = "function" if role == "function" else "column or variable"
                    raise DistregError(
                        f"There is no {kind} {name!r}, which {factor.text} uses. "
                        f"{FOR_NAMES.get(name) or advice}"
                    )
            kept |= _submodules(factor, kept)
            refuse_habits(factor, columns, kept.keys() - hidden)
        return cls(frozenset(columns), kept, spellings_in(factors, table), ours)

    def seen_by(self, text: str) -> "Scope":
        """Leave out those of the caller's names that some code means as distreg's functions."""
        if not (self.context and (hidden := _hidden(text, self.context, self.written))):
            return self
        return replace(self, context={k: v for k, v in self.context.items() if k not in hidden})

    def compile(self, factor: FormulaFactor) -> "Expression":
        """Prepare a factor for evaluation."""
        if not factor.is_code:
            return Expression(factor.text, (factor.text,))
        names, own = _names(factor, self.columns), self.seen_by(factor.text)
        columns = tuple(n for n, role in names if role != "function" and n in self.columns)
        stateful = frozenset(n for n, role in names if role == "function" and own.stateful(n))
        return _compile(factor.text, tuple(dict.fromkeys(columns)), stateful)

    def narrowed(self, factors: Iterable[FormulaFactor]) -> "Scope":
        """Keep only what some factors use."""
        used, seen = set(), set()
        for factor in factors:
            used |= (names := {name for name, _ in _names(factor, self.columns)})
            seen |= names & self.seen_by(factor.text).context.keys() if factor.is_code else set()
        context = {k: v for k, v in self.context.items() if k.partition(".")[0] in seen}
        return replace(self, columns=self.columns & used, context=context)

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
        return _restore_scope, (vars(self) | {"context": others}, modules)


def _hidden(text: str, context: Mapping[str, Any], written: Container[str]) -> set[str]:
    """Name the functions in some code that are not the caller's, though `context` has the name."""
    calls = ((name, call) for name, call in calls_in(text) if name in context)
    return {name for name, call in calls if call in written or not callable(context[name])}


def _is_provided(name: str, role: str) -> bool:
    return name in BUILT_IN or hasattr(builtins, name) or (role == "function" and name in STATEFUL)


def _names(factor: FormulaFactor, columns: Container[str]) -> list[tuple[str, str]]:
    return names_in(factor.text, columns) if factor.is_code else [(factor.text, "column")]


def _submodules(factor: FormulaFactor, context: Mapping[str, Any]) -> dict[str, ModuleType]:
    """Find the modules that a factor reaches through a package, which may not import them."""
    found = {}
    for dotted in dotted_names(factor.text) if factor.is_code else ():
        root, _, rest = dotted.partition(".")
        package = context.get(root)
        if isinstance(package, ModuleType) and f"{package.__name__}.{rest}" in sys.modules:
            found[dotted] = sys.modules[f"{package.__name__}.{rest}"]
    return found


def _restore_scope(parts: dict[str, Any], modules: dict[str, str]) -> Scope:
    imported = {name: __import__(path, fromlist=["_"]) for name, path in modules.items()}
    return Scope(**parts | {"context": parts["context"] | imported})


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

    @property
    def is_column(self) -> bool:
        """Whether it is just the name of a column."""
        return self.code is None or column_name(tree_of(self.text), self.columns) is not None

    @property
    def gives_own_levels(self) -> bool:
        """Whether, as a factor, its levels are the values of its one column."""
        wraps = self.direct and self.outer in ("C", "steps") and len(self.columns) == 1
        return self.code is None or wraps

    @property
    def looks_at_neighbours(self) -> bool:
        """Whether it takes a lag or a difference."""
        return bool(self.functions & {"lag", "shift", "diff"})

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
        hint = f" {CARET}" if has_caret_power(self.text, ()) else ""
        if ".dt accessor" in str(error):
            hint += " If the dates are text, convert them with pd.to_datetime()."
        return DistregError(f"{self.text} cannot be evaluated: {str(error).rstrip('.')}.{hint}")

    def _run(self, code: CodeType, table: Table, scope: Scope, states: Mapping[str, State]) -> Any:
        scope = scope.seen_by(self.text)

        def bind(name: str, values: Any, /, *args: Any, **kwargs: Any) -> tuple[Transform, Floats]:
            label = self.columns[0] if len(self.columns) == 1 else self.text
            make: Any = scope.stateful(name)
            if name in N_MARGINS and name not in scope.context:
                count = N_MARGINS[name]
                variables = _side_by_side(name, [values, *args][:count], label)
                return make(*args[count - 1 :], **kwargs), variables
            transform, numbers = make(*args, **kwargs), as_numbers(_timed(values, label), label)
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

        def run(integers: Integers) -> Any:
            names = {**BUILT_IN, **scope.context, "__bind": bind, "__apply": apply}
            for k, name in enumerate(self.columns):
                names[f"__column{k}"] = operand(
                    table, name, integers, fill_gaps=self.passes_gaps_on
                )
            own = enumerate(map(scope.spellings.get, self.columns))
            with_spellings(names, {f"__column{k}": spelling for k, spelling in own if spelling})
            with np.errstate(all="ignore"):
                return eval(code, names)

        try:
            if self.outer in MAKES_LEVELS:
                return run(Integers.AS_GIVEN)
            if self.direct and self.outer in STATEFUL and self.outer not in scope.context:
                return run(Integers.FLOATS)
            return exactly(run, [table[name] for name in self.columns])
        except Exception as error:
            for name in self.columns:
                if not is_numeric(table[name]) and table[name].dtype.kind == "O":
                    levels.Labels.of(table[name], name).refuse_numbers_as_text(name)
            raise self.failure(error) from error


def _timed(values: Any, label: str) -> Any:
    """Give the argument of a transform as a column, with times in days."""
    column = as_column(values, label)
    return clock(column) if holds_times(column) else column


def _side_by_side(name: str, variables: list[Any], label: str) -> Floats:
    """Give the variables of a smooth as columns of numbers."""
    if len(variables) < N_MARGINS[name]:
        raise ValueError("te takes two variables. For one, write s(x)")
    columns = [
        each if isinstance(each, levels.Labels) else _timed(each, label) for each in variables
    ]
    for column in columns:
        if isinstance(column, levels.Labels) or not is_numeric(column) or column.ndim != 1:
            raise ValueError(
                "it smooths columns of numbers. For a curve at each level of a factor, write "
                "g + s(x, by=g), and for dates that are text, s(clock(date))"
            )
    return np.column_stack([as_numbers(column, label) for column in columns])


class _Rewriter(ast.NodeTransformer):
    """Give columns safe names, and route each stateful transform through its state."""

    def __init__(self, columns: tuple[str, ...], stateful: frozenset[str]) -> None:
        self.columns, self.stateful = columns, stateful
        self.calls: dict[str, CodeType] = {}
        self.innermost: list[str] = []
        self.functions: set[str] = set()
        self._n_calls = 0

    def visit(self, node: ast.AST) -> Any:
        if (column := column_name(node, self.columns)) is not None:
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
    tree, rewriter = new_tree(text), _Rewriter(columns, stateful)
    outer, direct = None, False
    if isinstance(tree, ast.Call) and tree.args:
        outer = getattr(tree.func, "id", None)
        direct = column_name(tree.args[0], columns) is not None
    code = _code(rewriter.visit(tree))
    calls, functions = tuple(rewriter.calls.items()), frozenset(rewriter.functions)
    return Expression(
        text, columns, code, calls, tuple(rewriter.innermost), functions, outer, direct
    )
