"""The files that earlier releases wrote."""

import atexit
import shutil
import tarfile
import tempfile
from functools import cache
from pathlib import Path

DATA = Path(__file__).parents[1] / "data"
FIRST, SECOND = DATA / "release-0.1", DATA / "release-0.2"


@cache
def unpacked():
    """A temporary folder with the second release's runs. All tests share it, so copy a file before you resume it."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(SECOND / "runs.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return Path(folder)
