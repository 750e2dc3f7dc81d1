"""Rows that stay in the partitions of a Dask frame."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, TypeVar

import pandas as pd

from distreg.design.encoders.fitting import (
    FittedEncoder,
    Part,
    Recipe,
    fit_encoder,
    with_arguments_and_kinds,
)
from distreg.design.formulas.rowwise import PROBE_ROWS, is_plain, pools_rows
from distreg.design.formulas.transforms import State
from distreg.design.layout import Layout
from distreg.design.memory import memory_limit
from distreg.design.sample import Rows, Sample
from distreg.design.scratch import InMemory, OnDisk, scratch_folder, size_of
from distreg.design.tables.outcomes import no_rows
from distreg.design.tables.table import Table, is_dask
from distreg.errors import DistregError, import_extra

T = TypeVar("T")

# Encoded partitions are kept between passes only if they leave the workers room to compute.
_CACHE_SHARE, _DISK_SHARE = 0.25, 0.5


class _Lost(DistregError):
    """The workers no longer have something that a task starts from."""


@dataclass(frozen=True, eq=False)
class _Job:
    """A function with its later arguments, in a form that Dask does not look into."""

    function: Callable[..., Any]
    args: tuple[Any, ...]


def _run(item: Any, job: _Job) -> Any:
    return job.function(item, *job.args)


def _dask() -> ModuleType:
    return import_extra("dask", "dask")


def _each(items: Sequence[Any], function: Callable[..., Any], *args: Any) -> list[Any]:
    """Plan ``function(item, *args)`` for each delayed item, sending the arguments once."""
    delayed = _dask().delayed
    job = delayed(_Job(function, args), traverse=False, pure=False)
    return [delayed(_run, pure=False)(item, job) for item in items]


def _compute(items: Sequence[Any], function: Callable[..., T], *args: Any) -> list[T]:
    # A restart of the cluster cancels what is running, and all that it held.
    for _ in range(2):
        with suppress(CancelledError):
            return list(_dask().compute(*_each(items, function, *args)))
    raise _Lost(
        "The cluster no longer has the rows of the Dask frame, as when it restarts after "
        "persist(). Read the frame again, and make the model from that."
    )


def _client() -> Any:
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None


class PartitionedRows(Rows):
    """Samples that Dask builds where the data lie. Those that are lost are built again."""

    def __init__(
        self, frames: list[Any], recipe: Recipe, fitted: FittedEncoder, n_columns: int
    ) -> None:
        self.n_columns = n_columns
        self._frames, self._recipe, self._fitted = frames, recipe, fitted
        self._kept: list[Any] | None = None
        self._keeper: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": None, "_keeper": None}

    def keep(self) -> None:
        """Hold the samples where the work is done: in memory, or else on disk, if there is room."""
        counts = [count for count in self._fitted.n_complete if count]
        largest = self._frames[counts.index(max(counts))]
        size = _compute([largest], _on_frame, self._recipe, self._fitted, size_of)[0]
        size, client = size * sum(counts) / max(counts), _client()
        if client is None:
            memory, disk = memory_limit(), _free_disk()
        else:
            memory = sum(client.run(_worker_memory, on_error="ignore").values())
            disk = min(client.run(_free_disk, on_error="ignore").values(), default=0)
        # Dask's own switch for writing data to disk is respected.
        may_spill = _dask().config.get("distributed.worker.memory.spill", True) is not False
        if size < _CACHE_SHARE * memory or (may_spill and size < _DISK_SHARE * disk):
            holder = InMemory if size < _CACHE_SHARE * memory else OnDisk
            samples = _each(self._frames, _on_frame, self._recipe, self._fitted, holder)
            self._kept, self._keeper = list(_dask().persist(*samples)), client

    def map(self, function: Callable[..., T], *args: Any) -> list[T]:
        return [result for part in self._on_samples(Sample.map, function, *args) for result in part]

    def collect(self, function: Callable[..., Any], *args: Any) -> Any:
        return pd.concat(self._on_samples(function, *args))

    def in_memory(self, purpose: str) -> Sample:
        raise DistregError(
            f"{purpose[:1].upper()}{purpose[1:]} needs all rows in one process, so it cannot run "
            "on a Dask frame. Pass data.compute(), or a sample of it, if that fits in memory."
        )

    def _on_samples(self, function: Callable[..., T], *args: Any) -> list[T]:
        if self._keeper is not None and self._keeper is not _client():
            self._kept = self._keeper = None  # they went with the cluster
        # Samples that are lost are kept anew; if that fails too, they are read for each pass.
        for last in (False, True):
            if not self._kept:
                break
            with suppress(_Lost):
                answers = _compute(self._kept, _on_kept, function, *args)
                if all(answers):
                    return [answer for (answer,) in answers]
            self._kept = None
            if not last:
                self.keep()
        # Encoding and using a sample in one task means that no worker ever has to store it.
        return _compute(self._frames, _on_frame, self._recipe, self._fitted, function, *args)


def _worker_memory(dask_worker: Any) -> float:
    return dask_worker.memory_manager.memory_limit or 0


def _free_disk(dask_worker: Any = None) -> int:
    try:
        return shutil.disk_usage(scratch_folder(dask_worker)).free
    except OSError:
        return 0


def _on_kept(kept: InMemory | OnDisk, function: Callable[..., T], *args: Any) -> list[T]:
    """Give the one answer, or none for a lost sample, since a worker would log an error."""
    return [] if (sample := kept.sample) is None else [function(sample, *args)]


def _on_frame(
    frame: pd.DataFrame,
    recipe: Recipe,
    fitted: FittedEncoder,
    function: Callable[..., T],
    *args: Any,
) -> T:
    return function(Part(recipe, Table(frame)).sample(fitted), *args)


def _on_part(frame: pd.DataFrame, recipe: Recipe, function: Callable[..., T], *args: Any) -> T:
    return function(Part(recipe, Table(frame)), *args)


def _spaced_rows(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    return frame.iloc[:: max(-(-len(frame) // count), 1)].copy()


@dataclass(frozen=True, eq=False)
class _Partitions:
    recipe: Recipe
    frames: list[Any]

    def call(self, function: Callable[..., T], *args: Any) -> list[T]:
        return _compute(self.frames, _on_part, self.recipe, function, *args)


def empty_table(frame: Any) -> Table:
    """Give a Dask frame's columns, without reading a row."""
    if not hasattr(frame, "columns"):
        raise DistregError(f"Dask data must be a DataFrame, not {type(frame).__name__}.")
    return Table(frame._meta)


def encode_partitions(recipe: Recipe, frame: Any) -> tuple[FittedEncoder, Layout, Rows]:
    """Fit the encoder to all partitions, and leave each to build its own sample."""
    shifts = recipe.options.shifts
    frame, extras = _with_extras(frame, recipe.options.extras)
    recipe = replace(recipe, options=replace(recipe.options, extras=extras))
    read = recipe.scope.columns | set(extras.values())
    frames = frame[[column for column in frame.columns if str(column) in read]].to_delayed()

    probes = _compute(frames, _spaced_rows, -(-PROBE_ROWS // len(frames)))
    frames = [part for part, probe in zip(frames, probes, strict=True) if len(probe)]
    if not frames:
        raise no_rows(0, {})
    probe = Table(pd.concat([probe for probe in probes if len(probe)]))
    _refuse_pooling(recipe, probe, None)
    parts, scope = _Partitions(recipe, frames), recipe.scope
    fitted = with_arguments_and_kinds(fit_encoder(recipe, parts), probe)
    _refuse_pooling(recipe, probe, fitted.encoder.states)
    if not all(is_plain(scope.compile(factor), scope) for factor in recipe.formula.factors):
        # Rows that are far apart, as in the probe, would not show a dependence on neighbours.
        for texts in parts.call(_pooling, fitted.encoder.states):
            if texts:
                raise _depends_on_rows(texts[0])
    fitted = replace(fitted, encoder=replace(fitted.encoder, shifts=shifts))
    frames = [part for part, count in zip(frames, fitted.n_complete, strict=True) if count]

    layout = fitted.encoder.layout()
    rows = PartitionedRows(frames, recipe, fitted, len(layout.names))
    rows.keep()
    return fitted, layout, rows


def _with_extras(frame: Any, extras: Mapping[str, Any]) -> tuple[Any, dict[str, str]]:
    """Make every weight, offset and exposure a column of the frame."""
    names, table = {}, empty_table(frame)
    for role, source in extras.items():
        if isinstance(source, str):
            table[source]
            names[role] = source
        elif pd.api.types.is_scalar(source) or (is_dask(source) and hasattr(source, "divisions")):
            names[role] = f"<{role}>"
            frame = frame.assign(**{names[role]: source})
        else:
            raise DistregError(
                f"With a Dask frame, {role} must be a column's name or a Dask Series, since an "
                "array cannot be matched to the partitions."
            )
    return frame, names


def _refuse_pooling(recipe: Recipe, probe: Table, states: Mapping[str, State] | None) -> None:
    """Check the factors that have no state, or, once there are `states`, the others."""
    for factor in recipe.formula.factors:
        expression = recipe.scope.compile(factor)
        if bool(expression.calls) != (states is not None):
            continue
        expression.evaluate(probe, recipe.scope, states or {})
        if pools_rows(expression, probe, recipe.scope, states or {}):
            raise _depends_on_rows(factor.text)


def _pooling(part: Part, states: Mapping[str, State]) -> list[str]:
    return [expression.text for expression in part.pooling(states)]


def _depends_on_rows(text: str) -> DistregError:
    return DistregError(
        f"{text} depends on other rows than its own, which a partition of a Dask frame cannot "
        "see. Make it a column of the frame first, or use center() or scale()."
    )
