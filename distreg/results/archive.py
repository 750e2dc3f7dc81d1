"""The saved file: a ZIP of one JSON document and NumPy arrays, with no pickle."""

import json
import zipfile
import zlib
from typing import Any

import numpy as np

from distreg.errors import DistregError
from distreg.files import as_path, replacing

FORMAT = 1
_DOCUMENT = "distreg.json"
_ARRAY = "$array"


def write(path: Any, content: dict[str, Any]) -> None:
    """Write nested JSON values and arrays."""
    arrays: list[np.ndarray] = []

    def refer(array: np.ndarray) -> dict[str, int]:
        arrays.append(array)
        return {_ARRAY: len(arrays) - 1}

    document = json.dumps({"format": FORMAT, "content": content}, default=refer, allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Any) -> dict[str, Any]:
    """Read what `write` wrote, or say why the file is not that."""
    with as_path(path).open("rb") as file:
        is_zip = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                if _DOCUMENT in archive.namelist():
                    return _content(archive, path)
        except DistregError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            LookupError,
            TypeError,
            ValueError,
        ) as error:
            if is_zip:
                raise damaged(path) from error
    raise DistregError(
        f"{str(path)!r} is not a saved distreg model. Load a file that save() wrote."
    )


def damaged(path: Any) -> DistregError:
    """Word the error for a file that began as a saved model."""
    return DistregError(
        f"{str(path)!r} is truncated or damaged. Copy it again, or fit and save the model again."
    )


def _content(archive: zipfile.ZipFile, path: Any) -> dict[str, Any]:
    document = archive.read(_DOCUMENT)
    version = json.loads(document)["format"]
    if version > FORMAT:
        raise DistregError(
            f"{str(path)!r} has format {version}, from a newer distreg; this one reads up to "
            f"format {FORMAT}. Upgrade distreg."
        )
    if archive.testzip() is not None:
        raise damaged(path)

    def fetch(item: dict[str, Any]) -> Any:
        if _ARRAY not in item:
            return item
        with archive.open(f"{item[_ARRAY]}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    return json.loads(document, object_hook=fetch)["content"]
