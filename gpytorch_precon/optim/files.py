"""JSON files that a kill at any moment leaves whole."""

import json
import math
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np


def plain(item: Any) -> Any:
    """``item`` in JSON's types. Numbers that JSON lacks become "nan", "inf" and "-inf"."""
    if isinstance(item, np.ndarray | np.generic):
        return item.tolist() if np.isfinite(item).all() else plain(item.tolist())
    if isinstance(item, dict):
        return {key: plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [plain(value) for value in item]
    return str(item) if isinstance(item, float) and not math.isfinite(item) else item


def write_json(path: Path, document: Any) -> None:
    replace_file(path, json.dumps(plain(document), allow_nan=False).encode())


def replace_file(path: Path, *pieces: bytes) -> None:
    """Write a new file beside the old one, with its mode, and then swap them."""
    temporary = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    try:
        with temporary.open("wb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(path, temporary)
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def exclusive_and_synced(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, and at the end make its new entries survive a power cut.

    Windows, and some network file systems, can neither lock nor sync a folder.
    """
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
        with suppress(OSError):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
