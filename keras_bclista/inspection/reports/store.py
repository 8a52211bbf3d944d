"""A scan's images, kept on disk."""

import tempfile

import numpy as np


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
            return np.asarray(np.memmap(self._file, np.float32, "c", shape=self._shape))
