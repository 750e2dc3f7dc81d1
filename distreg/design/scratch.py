"""Hold a partition's sample between passes: in memory, or in a scratch file that is mapped."""

import mmap
import pickle
import tempfile
import weakref
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distreg.design.sample import Sample

_ALIGNMENT = 64


def _parts(sample: Sample) -> list[memoryview]:
    """Give a sample's pickle, and then its arrays' own memory."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(sample, protocol=5, buffer_callback=buffers.append)
    return [memoryview(rest), *(each.raw() for each in buffers)]


def size_of(sample: Sample) -> int:
    """Give the bytes that a sample takes."""
    return sum(each.nbytes for each in _parts(sample))


def scratch_folder() -> str:
    """Give the folder in which this Dask worker spills data, or else the temporary one."""
    with suppress(ImportError, ValueError):
        from distributed import get_worker

        return str(get_worker().local_directory)
    return tempfile.gettempdir()


@dataclass(frozen=True, eq=False)
class InMemory:
    """A sample that reports its size, so that a worker can manage its memory."""

    sample: Sample

    def __sizeof__(self) -> int:
        return size_of(self.sample)


class OnDisk:
    """A sample in a file that only its owner can read, and that goes when this object does."""

    def __init__(self, sample: Sample) -> None:
        self._spans: list[tuple[int, int]] = []
        with tempfile.NamedTemporaryFile(
            prefix="distreg-", dir=scratch_folder(), delete=False
        ) as file:
            self._path = Path(file.name)
            weakref.finalize(self, _remove, self._path)
            for part in _parts(sample):
                file.write(bytes(-file.tell() % _ALIGNMENT))
                self._spans.append((file.tell(), file.tell() + part.nbytes))
                file.write(part)

    @property
    def sample(self) -> Sample:
        """The sample, whose arrays are read from the file as they are used."""
        with self._path.open("rb") as file:
            whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        rest, *arrays = (whole[start:stop] for start, stop in self._spans)
        return pickle.loads(rest, buffers=arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        # Another worker gets the rows, and keeps them in a file of its own.
        return OnDisk, (self.sample,)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
