"""A reconstruction, in memory and on disk."""

import csv
import json
import math
import os
import tempfile
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from keras_bclista import files
from keras_bclista.inspection.findings.indications import Indication
from keras_bclista.inspection.reports import pictures
from keras_bclista.physics.setup import Setup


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


@dataclass(frozen=True, eq=False)
class Result:
    """`reflectivity` is (frame, z, x, channels) and `tfm` is (frame, z, x).

    `indications` are strongest first. `report` is the content of `report.json`.
    """

    setup: Setup
    reflectivity: np.ndarray = field(repr=False)
    tfm: np.ndarray = field(repr=False)
    indications: list[Indication]
    report: dict[str, Any] = field(repr=False)

    @property
    def x_mm(self) -> np.ndarray:
        return 1e3 * self.setup.grid.x

    @property
    def z_mm(self) -> np.ndarray:
        return 1e3 * self.setup.grid.z

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `image.png`, `indications.csv`, `result.npz`, `report.json`, and for a scan
        `overview.png`."""
        is_scan = len(self.tfm) > 1
        imaged = [record["frame"] for record in self.report["frames"] if "error" not in record]
        shown = self.indications[0].frame if self.indications else imaged[0]
        with files.new_files(Path(folder)) as scratch:
            self._write_table(scratch / "indications.csv")
            arrays = {name: getattr(self, name) for name in ("reflectivity", "tfm", "x_mm", "z_mm")}
            np.savez(scratch / "result.npz", **arrays)
            (scratch / "report.json").write_text(json.dumps(self.report, indent=2), "utf-8")
            found = self.setup, self.indications, self.report
            picture = pictures.frame_picture(
                *found, shown, self.tfm[shown], self.reflectivity[shown]
            )
            picture.savefig(scratch / "image.png")
            if is_scan:
                pictures.overview(*found, self.tfm).savefig(scratch / "overview.png")
        if not is_scan:
            # One left by an earlier scan would pass for part of this result.
            Path(folder, "overview.png").unlink(missing_ok=True)

    def _write_table(self, path: Path) -> None:
        names = [column.name for column in fields(Indication)]
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(names)
            writer.writerows(map(_cell, names, astuple(row)) for row in self.indications)


def _cell(column: str, value: Any) -> Any:
    if not isinstance(value, float):
        return value
    if math.isnan(value):
        return ""
    return f"{value:.6g}" if column == "amplitude" else f"{value:z.3f}"
