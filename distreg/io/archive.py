"""The saved file: a ZIP of one JSON document and NumPy arrays, with no pickle."""

import hashlib
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import Any

import numpy as np

from distreg.errors import DistregError
from distreg.files import as_path, replacing

FORMAT = 1
_DOCUMENT = "distreg.json"
_ARRAY, _SHAPE, _CHECKSUM = "$array", "shape", "sha256"
# The contents may be this many bytes, plus so many times the size of the file.
_FREE_BYTES, _MOST_INFLATION = 2**22, 200
_BAD_BYTES = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError
_BAD_VALUES = ArithmeticError, AttributeError, LookupError, SyntaxError, TypeError, ValueError


def write(path: Any, content: dict[str, Any]) -> None:
    """Write nested JSON values and arrays."""
    arrays: list[np.ndarray] = []

    def refer(array: np.ndarray) -> dict[str, Any]:
        arrays.append(array)
        return {_ARRAY: len(arrays) - 1, _SHAPE: array.shape}

    text = json.dumps({"format": FORMAT, "content": content}, default=refer, allow_nan=False)
    document = f'{text[:-1]}, "{_CHECKSUM}": "{_checksum(text, arrays)}"}}'
    # Text that repeats itself so much that `read` would refuse it is not compressed.
    suspect = len(document) > _FREE_BYTES and (
        len(document) > _MOST_INFLATION / 2 * len(zlib.compress(document.encode()))
    )
    compression = zipfile.ZIP_STORED if suspect else zipfile.ZIP_DEFLATED
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document, compression)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _checksum(text: str, arrays: Iterable[np.ndarray]) -> str:
    """Digest a document and its arrays. A ZIP's own checksums are renewed by whatever edits it."""
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        digest.update(array.dtype.str.encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def read(path: Any) -> tuple[dict[str, Any], bool]:
    """Read what `write` wrote, and tell whether it has a checksum, which older files lack."""
    with as_path(path).open("rb") as file:
        if file.read(2) == b"PK":
            with guarded(path), zipfile.ZipFile(file) as archive:
                if _DOCUMENT in archive.namelist():
                    _check_sizes(archive, os.fstat(file.fileno()).st_size, path)
                    return _content(archive, path)
    raise DistregError(
        f"{str(path)!r} is not a saved distreg model. Load a file that save() wrote."
    )


@contextmanager
def guarded(path: Any) -> Iterator[None]:
    """Turn whatever a damaged file makes its reader raise into an error that says so."""
    try:
        yield
    except DistregError:
        raise
    except MemoryError as error:
        raise DistregError(
            f"{str(path)!r} needs more memory than is free, or is damaged. Free some, or copy it "
            "again."
        ) from error
    except (*_BAD_BYTES, *_BAD_VALUES) as error:
        raise DistregError(
            f"{str(path)!r} is truncated or damaged, or was edited after it was saved. Copy it "
            "again, or fit and save the model again."
        ) from error


def _check_sizes(archive: zipfile.ZipFile, file_size: int, path: Any) -> None:
    members = archive.infolist()
    # Other methods of compression cannot be stopped at the size that a member states.
    if any(
        each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for each in members
    ):
        raise zipfile.BadZipFile
    size = sum(each.file_size for each in members)
    if size > _FREE_BYTES + _MOST_INFLATION * file_size:
        raise DistregError(
            f"{str(path)!r} would unpack to {size / 1e6:,.0f} MB, over {_MOST_INFLATION} times its "
            "size, which no saved model does. It is damaged or foreign; copy or save it again."
        )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read an array, unless its header states another size than it has."""
    with archive.open(name) as member:
        formats = np.lib.format
        first = formats.read_magic(member) == (1, 0)
        read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = read_header(member)
        stated = member.tell() + math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biuf" or stated != archive.getinfo(name).file_size:
            raise ValueError(name)
        member.seek(0)
        return formats.read_array(member, allow_pickle=False)


def _content(archive: zipfile.ZipFile, path: Any) -> tuple[dict[str, Any], bool]:
    with archive.open(_DOCUMENT) as member:
        document = member.read(archive.getinfo(_DOCUMENT).file_size)
    plain = json.loads(document)
    if type(version := plain["format"]) is not int or version < 1:
        raise ValueError(version)
    if version > FORMAT:
        raise DistregError(
            f"{str(path)!r} has format {version}, from a newer distreg; this one reads up to "
            f"format {FORMAT}. Upgrade distreg."
        )
    if archive.testzip() is not None:
        raise zipfile.BadZipFile
    arrays: dict[str, np.ndarray] = {}

    def fetch(item: dict[str, Any]) -> Any:
        if _ARRAY not in item:
            return item
        if (name := f"{item[_ARRAY]}.npy") in arrays:
            raise ValueError(name)
        array = arrays[name] = _array(archive, name)
        if list(array.shape) != item.get(_SHAPE, list(array.shape)):
            raise ValueError(name)
        return array

    content = json.loads(document, object_hook=fetch)["content"]
    if sealed := len(plain) > 2:
        whole = plain.pop(_CHECKSUM) == _checksum(json.dumps(plain), arrays.values())
    else:
        whole = list(arrays) == [f"{number}.npy" for number in range(len(arrays))]
    if not whole or any(
        re.fullmatch(r"\d+\.npy", name) and name not in arrays for name in archive.namelist()
    ):
        raise ValueError("The file was edited.")
    return content, sealed
