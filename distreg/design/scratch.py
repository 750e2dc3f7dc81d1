"""Hold a partition's sample between passes: in memory, or in a scratch file that is mapped."""

import mmap
import os
import pickle
import sys
import tempfile
import weakref
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distreg.design.sample import Sample
from distreg.errors import import_extra

_ALIGNMENT = 64


def _parts(sample: Sample) -> list[memoryview]:
    """Give a sample's pickle, and then its arrays' own memory."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(sample, protocol=5, buffer_callback=buffers.append)
    return [memoryview(rest), *(each.raw() for each in buffers)]


def size_of(sample: Sample) -> int:
    """Give the bytes that a sample takes."""
    return sum(each.nbytes for each in _parts(sample))


def scratch_folder(worker: Any = None) -> str:
    """Give the folder in which Dask spills data: a worker's own, or its temporary directory."""
    if worker is None and (distributed := sys.modules.get("distributed")):
        try:
            worker = distributed.get_worker()
        except ValueError:
            # Rows arrive from another worker outside any task.
            workers = distributed.Worker._instances
            worker = next((w for w in workers if w.status.name in ("running", "paused")), None)
    if worker is not None:
        folder = worker.local_directory
    else:
        folder = import_extra("dask", "dask").config.get("temporary-directory", None)
    os.makedirs(folder := str(folder or tempfile.gettempdir()), exist_ok=True)
    return folder


@dataclass(frozen=True, eq=False)
class InMemory:
    """A sample that reports its size, so that a worker can manage its memory."""

    sample: Sample

    def __sizeof__(self) -> int:
        return size_of(self.sample)


class OnDisk:
    """A sample in a file that only its owner can read, and that goes when this object does."""

    def __init__(self, sample: Sample | None) -> None:
        self._path: Path | None = None
        self._spans: list[tuple[int, int]] = []
        if sample is not None:
            with suppress(OSError):
                self._path = self._written(sample)

    def _written(self, sample: Sample) -> Path:
        descriptor, name = tempfile.mkstemp(prefix="distreg-", dir=scratch_folder())
        remove = weakref.finalize(self, _remove, Path(name))
        try:
            with open(descriptor, "wb") as file:
                for part in _parts(sample):
                    file.write(bytes(-file.tell() % _ALIGNMENT))
                    self._spans.append((file.tell(), file.tell() + part.nbytes))
                    file.write(part)
        except OSError:
            remove()
            raise
        return Path(name)

    @property
    def sample(self) -> Sample | None:
        """The sample, whose arrays are read as they are used; None if the file is not whole."""
        if self._path is None:
            return None
        try:
            with self._path.open("rb") as file:
                mapped = mmap.mmap(file.fileno(), self._spans[-1][1], access=mmap.ACCESS_COPY)
        except (OSError, ValueError):
            return None
        rest, *arrays = (memoryview(mapped)[start:stop] for start, stop in self._spans)
        return pickle.loads(rest, buffers=arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        # Another worker gets the rows, and keeps them in a file of its own.
        return OnDisk, (self.sample,)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
