"""Output that appears whole or not at all."""

import contextlib
import ctypes
import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

import filelock

from keras_bclista.errors import InputError

_LOCK, _SAVING = ".bclista-lock", ".bclista-saving"
_PARTIAL = ".bclista-partial-"


def checksum(path: Path) -> str:
    """The SHA-256 of a file, or of the names and checksums in a folder."""
    if path.is_dir():
        inside = (each for each in sorted(path.rglob("*")) if each.is_file())
        listing = [(each.relative_to(path).as_posix(), checksum(each)) for each in inside]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def are_same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return False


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


def require_space(destination: Path, num_bytes: float) -> None:
    """Fail before the work, not after it."""
    home = next(path for path in [destination, *destination.absolute().parents] if path.exists())
    free = shutil.disk_usage(home).free
    if num_bytes > free:
        raise InputError(
            f"{destination} needs about {num_bytes / 1e6:,.1f} MB and its disk has "
            f"{free / 1e6:,.1f} MB of free space; free some, or write elsewhere"
        )


def clear_staging(folder: Path) -> None:
    """Deletes what killed runs left in a folder that is `claimed`."""
    for scratch in folder.glob(f"{_PARTIAL}*"):
        shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def staging(near: Path) -> Iterator[Path]:
    """A scratch folder inside the folder `near`, so that moving out of it is one rename."""
    scratch = Path(tempfile.mkdtemp(prefix=_PARTIAL, dir=near))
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
        flush(scratch / destination.name)
        os.replace(scratch / destination.name, destination)


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keeps other runs out of `folder`. It is made if need be, and then removed if left empty."""
    existing, path = require_writable(folder, folder=True).resolve(), folder.resolve()
    path.mkdir(parents=True, exist_ok=True)
    # One lock for a path, so that the thread that holds it may claim it again.
    lock = filelock.FileLock(path / _LOCK, is_singleton=True)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"another run is writing to {folder}; wait for it, or give another `out`"
        ) from None
    is_outermost = lock.lock_counter == 1
    try:
        if is_outermost:
            _settle(path)
        yield
    finally:
        if is_outermost:
            with contextlib.suppress(OSError):
                (path / _LOCK).unlink()
        lock.release()
        with contextlib.suppress(OSError):
            while path != existing:
                path.rmdir()
                path = path.parent


@contextlib.contextmanager
def new_files(folder: Path, obsolete: Collection[str] = ()) -> Iterator[Path]:
    """Yields a folder to fill. Its files then replace their namesakes and the `obsolete` ones in
    `folder`, all or none, and are on disk by the end."""
    with claimed(folder):
        new, old = (folder / _SAVING / name for name in ("new", "old"))
        try:
            for part in (new, old):
                part.mkdir(parents=True)
            yield new
            names = sorted(path.name for path in new.iterdir())
            for name in names:
                require_writable(folder / name, folder=False)
                flush(new / name)
            with new_file(folder / _SAVING / "names.json") as path:
                path.write_text(json.dumps(names), "utf-8")
            # All old files go before any new one comes, so that the two are never mixed.
            for name in sorted({*names, *obsolete}):
                if os.path.lexists(folder / name):
                    os.replace(folder / name, old / name)
            for name in names:
                os.replace(new / name, folder / name)
            flush(folder)
        finally:
            _settle(folder)


def _settle(folder: Path) -> None:
    """Undoes a `new_files` that failed or was killed halfway, and clears away its scratch."""
    saving = folder / _SAVING
    if (saving / "names.json").exists() and any(saving.glob("new/*")):
        for name in json.loads((saving / "names.json").read_text("utf-8")):
            if (folder / name).exists() and not (saving / "new" / name).exists():
                os.replace(folder / name, saving / "new" / name)
        for path in list(saving.glob("old/*")):
            os.replace(path, folder / path.name)
    shutil.rmtree(saving, ignore_errors=True)


def flush(path: Path) -> None:
    """Waits until a file, or a folder's list of names, would survive a power cut."""
    if path.is_dir() and os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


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
