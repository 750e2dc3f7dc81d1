import gc
import os
from pathlib import Path

# Test workers run side by side; a BLAS thread pool in each would only fight the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

DEFAULT_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_collection_finish():
    # Spare each full collection of garbage a walk over all the imported libraries.
    gc.freeze()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of published data sets, which may not be redistributed with the source."""
    folder = Path(os.environ.get("DISTREG_DATA", DEFAULT_DATA))
    if not folder.is_dir():
        reason = f"the published data sets are not in {folder}; set DISTREG_DATA"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
