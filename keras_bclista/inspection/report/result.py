"""A reconstruction, in memory and on disk."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from keras_bclista import files
from keras_bclista.inspection.report import pictures, tables
from keras_bclista.inspection.report.drawing import ReportContent
from keras_bclista.inspection.report.folder import OVERVIEW, REPORT, replaceable
from keras_bclista.inspection.report.levels import Levels, zero_db_pixel
from keras_bclista.inspection.report.maps import scan_maps
from keras_bclista.inspection.report.page import page
from keras_bclista.inspection.report.store import Images, write_npz
from keras_bclista.inspection.scan.rows import Flaw, Indication
from keras_bclista.physics.setup import Setup


@dataclass(frozen=True, eq=False)
class Result:
    """What `reconstruct` returns.

    With several views, `reflectivity` and `tfm` hold the strongest at each pixel.

    Args:
        setup: As surveyed, with the grid of the images.
        reflectivity: (frame, z, x, channel), the sparse map.
        tfm: (frame, z, x), the TFM envelope in the capture's units.
        indications: The flaws' echoes, strongest first, and then the rejected ones.
        report: The content of `report.json`.
        flaws: The rows of `flaws.csv`, strongest first.
        wall_mm: (frame, x), the back wall's depth in the part, or NaN where it is not seen.
        views: By its name, each view's `reflectivity`, its `tfm`, and the (z, x) pixels `seen`.
    """

    setup: Setup
    reflectivity: np.ndarray = field(repr=False)
    tfm: np.ndarray = field(repr=False)
    indications: list[Indication]
    report: dict[str, Any] = field(repr=False)
    flaws: list[Flaw] = field(default_factory=list)
    wall_mm: np.ndarray | None = field(default=None, repr=False)
    views: dict[str, Images] = field(default_factory=dict, repr=False)

    @property
    def x_mm(self) -> np.ndarray:
        return 1e3 * self.setup.grid.x

    @property
    def z_mm(self) -> np.ndarray:
        return 1e3 * self.setup.grid.z

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `report.html`, `image.png`, `flaws.csv`, `indications.csv`, `wall.csv`,
        `result.npz`, `report.json`, and for a scan `overview.png`.

        They arrive all or none, and replace only the unedited files of an earlier result.
        """
        with files.claimed(Path(folder)):
            earlier = replaceable(Path(folder), len(self.tfm) > 1, self.report["source"])
            with files.new_files(Path(folder), obsolete=earlier) as scratch:
                self._write(scratch)

    def _write(self, folder: Path) -> None:
        records, is_scan = self.report["frames"], len(self.tfm) > 1
        imaged = [record["frame"] for record in records if "error" not in record]
        shown = (self.flaws[0].strongest_frame if self.flaws else imaged[0]) - records[0]["frame"]
        wall = np.full(self.tfm.shape[::2], np.nan) if self.wall_mm is None else self.wall_mm
        whole = Images(self.reflectivity, self.tfm, np.ones(self.tfm.shape[1:], bool))
        views = self.views or {self.setup.views[0]: whole}
        zero = zero_db_pixel(self.setup, self.flaws, self.indications, records, views, wall)
        levels = Levels.of(self.setup, self.flaws, self.report, zero)
        maps = scan_maps(self.setup, records, views, levels, wall)

        arrays = {name: getattr(self, name) for name in ("reflectivity", "tfm", "x_mm", "z_mm")}
        arrays |= {"thickness_mm": maps.thickness_by_frame_mm, "thickness_x_mm": maps.x_mm}
        for view, images in self.views.items() if self.setup.is_angled else ():
            arrays |= {f"{name}_{view}": each for name, each in images._asdict().items()}
        tables.write_rows(folder / "flaws.csv", Flaw, self.flaws)
        tables.write_rows(folder / "indications.csv", Indication, self.indications)
        tables.write_wall(folder / "wall.csv", records[0]["frame"], self.x_mm, wall)
        write_npz(folder / "result.npz", arrays)
        content = ReportContent(
            self.setup, self.flaws, self.report, views, levels, maps, wall, self.indications
        )
        (folder / "report.html").write_text(page(content), "utf-8", "replace")
        pictures.frame_picture(content, shown).savefig(folder / "image.png")
        if is_scan:
            pictures.overview(content).savefig(folder / OVERVIEW)
        written = {path.name: files.checksum(path) for path in sorted(folder.iterdir())}
        (folder / REPORT).write_text(
            json.dumps({**self.report, "files": written}, indent=2), "utf-8"
        )
