"""Output that appears whole or not at all."""

import contextlib
import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from keras_bclista.errors import InputError


def require_writable(destination: Path, folder: bool) -> Path:
    """Fail before the work, not after it. Returns the nearest folder that exists."""
    if destination.exists() and destination.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise InputError(f"{destination} is a {found}; give the path of a {wanted}")
    homes = [destination] * folder + list(destination.absolute().parents)
    parent = next(path for path in homes if path.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"cannot write to {destination}: {parent} is not a writable folder")
    return parent


@contextlib.contextmanager
def staging(near: Path) -> Iterator[Path]:
    """A scratch folder inside the folder `near`, so that moving out of it is one rename."""
    scratch = Path(tempfile.mkdtemp(prefix=".bclista-partial-", dir=near))
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def new_file(destination: Path) -> Iterator[Path]:
    """Yields a path to write, which replaces `destination` once the block succeeds."""
    with staging(require_writable(destination, folder=False)) as scratch:
        yield scratch / destination.name
        destination.parent.mkdir(parents=True, exist_ok=True)
        os.replace(scratch / destination.name, destination)


@contextlib.contextmanager
def new_files(folder: Path) -> Iterator[Path]:
    """Yields a folder to fill. Its files then replace their namesakes in `folder`."""
    with staging(require_writable(folder, folder=True)) as scratch:
        yield scratch
        written = sorted(scratch.iterdir())
        for path in written:
            require_writable(folder / path.name, folder=False)
        folder.mkdir(parents=True, exist_ok=True)
        for path in written:
            os.replace(path, folder / path.name)


def replace_folder(new: Path, destination: Path) -> None:
    """Put `new` in place. A folder that was there ends up beside or at `new`, to be deleted."""
    if not destination.exists():
        new.rename(destination)
    elif not _exchange(new, destination):
        old = destination.rename(new.with_name("replaced"))
        try:
            new.rename(destination)
        except BaseException:
            old.rename(destination)
            raise


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return rename is not None and not rename(
        here, os.fsencode(first), here, os.fsencode(second), exchange
    )
