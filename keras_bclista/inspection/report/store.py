"""A scan's images, kept on disk."""

import mmap
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_bclista.physics import beam, rays
from keras_bclista.physics.setup import Setup


class Images(NamedTuple):
    """`reflectivity` is (frame, z, x, channels), `tfm` is (frame, z, x), and `seen` is (z, x)."""

    reflectivity: np.ndarray
    tfm: np.ndarray
    seen: np.ndarray


class FrameStore:
    """Collects images in a temporary file, so that memory does not grow with a scan."""

    def __init__(self, num_frames: int, shape: tuple[int, ...]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (`finish` closes it)
        self._shape = (num_frames, *shape)
        self._missing = set(range(num_frames))

    def put(self, index: int, image: np.ndarray) -> None:
        self._file.seek(4 * index * image.size)
        self._file.write(image.astype(np.float32).tobytes())
        self._missing.discard(index)

    def finish(self) -> np.ndarray:
        """All frames, read on demand. Those that were never put are NaN."""
        for index in list(self._missing):
            self.put(index, np.full(self._shape[1:], np.nan))
        with self._file:
            self._file.flush()
            return np.asarray(np.memmap(self._file, np.float32, "r+", shape=self._shape))


class ImageStore:
    """Each view's images, and merged ones: at each pixel, the strongest that sees it."""

    def __init__(self, setup: Setup, num_frames: int) -> None:
        self._setup, self._seen = setup, beam.visibility(setup) >= 1
        shape = self._seen.shape[1:]
        count = len(setup.views) + (len(setup.views) > 1)
        self._stores = [
            FrameStore(num_frames, (count, *each)) for each in [(*shape, setup.channels), shape]
        ]

    def put(self, index: int, reflectivity: np.ndarray, tfm: np.ndarray) -> None:
        strength = np.linalg.norm(reflectivity, axis=-1) * rays.sensitivity(self._setup)
        for store, image, size in zip(
            self._stores, (reflectivity, tfm), (strength, tfm), strict=True
        ):
            views = image.reshape(*self._seen.shape, -1)
            if len(views) > 1:
                best = np.where(self._seen, size.reshape(self._seen.shape), -1).argmax(axis=0)
                views = np.concatenate([views, np.take_along_axis(views, best[None, ..., None], 0)])
            store.put(index, views)

    def finish(self) -> tuple[Images, dict[str, Images]]:
        maps, tfm = (store.finish() for store in self._stores)
        by_view = {
            view: Images(maps[:, place], tfm[:, place], self._seen[place])
            for place, view in enumerate(self._setup.views)
        }
        return Images(maps[:, -1], tfm[:, -1], self._seen.max(axis=0)), by_view


def release(*arrays: np.ndarray) -> None:
    """What was read of a store leaves the process's memory again. It stays in the file."""
    for mapped in arrays:
        while isinstance(mapped.base, np.ndarray):
            mapped = mapped.base
        if isinstance(mapped.base, mmap.mmap) and hasattr(mapped.base, "madvise"):
            mapped.base.madvise(mmap.MADV_DONTNEED)


def one_by_one(frames: np.ndarray) -> Iterator[np.ndarray]:
    for frame in frames:
        yield frame
        release(frames)


def write_npz(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """`np.savez`, a frame at a time."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(file, header)
                for frame in one_by_one(array):
                    file.write(frame.tobytes())
