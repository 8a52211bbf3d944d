"""The finished frames of a run, on disk, so that it can be killed and taken up again."""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from keras_bclista import files
from keras_bclista.errors import InputError
from keras_bclista.inspection.binding import ModelChoice
from keras_bclista.inspection.frame.model import Inspector
from keras_bclista.inspection.scan.findings import FlawFinding
from keras_bclista.inspection.scan.frames import Inspected
from keras_bclista.inspection.scan.record import Failure, FrameRecord
from keras_bclista.inspection.scan.rows import Flaw, Indication
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.io.capture import Capture
from keras_bclista.layers.physics_weights import is_physics
from keras_bclista.models.solver import Solver
from keras_bclista.release import release

_RUN = "bclista_run.json"
_FRAMES = "bclista_frame_*"


def identity(
    survey: Survey, inspector: Inspector, model: ModelChoice, **more: Any
) -> dict[str, Any]:
    """All that a frame's result depends on, besides its samples."""
    learned = b"".join(each.numpy().tobytes() for each in inspector.weights if not is_physics(each))
    if isinstance(inspector.solver, Solver):
        config = {**inspector.solver.get_config(), "name": None}
    else:
        config = {"export": files.checksum(Path(str(model)))}
    surveyed = survey.setup.to_json() + survey.search.model_dump_json()
    return {
        **{name: _plain(value) for name, (value, _) in survey.choices.items()},
        **more,
        "the setup": zlib.crc32(survey.muting.tobytes() + surveyed.encode()),
        "the solver": zlib.crc32(learned + json.dumps(config, default=str).encode()),
        "the detector": zlib.crc32(json.dumps(inspector.detect.get_config()).encode()),
        "the release": release(),
    }


def _plain(value: Any) -> Any:
    return value if isinstance(value, str) else np.round(value, 4).tolist()


def holds_a_run(folder: Path) -> bool:
    return any(folder.glob(f"{_FRAMES}.npz"))


def discard(folder: Path) -> None:
    """Deletes only what a journal wrote."""
    for path in [*folder.glob(_FRAMES), *folder.glob(_RUN)]:
        path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()


class Journal:
    def __init__(self, folder: Path, run: dict[str, Any], capture: Capture, frames: range) -> None:
        self._folder = folder
        run = json.loads(json.dumps(run))
        if not holds_a_run(folder):
            with files.new_file(folder / _RUN) as path:
                path.write_text(json.dumps(run, indent=1), "utf-8")
        try:
            earlier = dict(json.loads((folder / _RUN).read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            earlier = {}
        if differing := sorted(key for key in {*run, *earlier} if run.get(key) != earlier.get(key)):
            # Other samples give another survey, and are then the cause to name.
            for _ in self._stored(capture, frames):
                pass
            # The checksums change with any setting, so they are named only if no setting is.
            differing = [key for key in differing if not key.startswith("the ")] or differing
            raise InputError(
                f"{folder} holds an unfinished run that differs in {', '.join(differing)}; repeat "
                "its settings to resume it, or delete that folder to start again"
            )

    def add(self, inspected: Inspected) -> None:
        if isinstance(inspected.record, Failure):  # the file may be readable next time
            return
        rows = {
            "record": asdict(inspected.record),
            "flaws": [asdict(finding) for finding in inspected.flaws],
            "held_back": [asdict(row) for row in inspected.held_back],
        }
        path = self._path(inspected.record.frame)
        with (partial := path.with_suffix(".partial")).open("wb") as file:
            images: dict[str, Any] = inspected.images or {}
            np.savez(file, rows=json.dumps(rows, default=float), **images)
        os.replace(partial, path)

    def _stored(self, capture: Capture, indices: Iterable[int]) -> Iterator[tuple[Any, Any]]:
        """Each frame's rows and images. One that a power cut has damaged counts as unfinished.

        The capture is known by its samples, so its file may move.
        """
        for index in indices:
            try:
                with np.load(self._path(index)) as stored:
                    images = dict(stored)
                rows = json.loads(str(images.pop("rows")))
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue
            if (checksum := capture.checksum(index)) is None:
                continue
            if checksum != rows["record"]["checksum"]:
                raise InputError(
                    f"{self._folder} holds an unfinished run of a capture whose frame {index} is "
                    "not this one's; give another `out`, or delete that folder to start again"
                )
            yield rows, images

    def finished(self, capture: Capture, indices: Iterable[int]) -> Iterator[Inspected]:
        for rows, images in self._stored(capture, indices):
            flaws = [
                FlawFinding(
                    Flaw(**each["flaw"]),
                    each["amplitude"],
                    [Indication(**row) for row in each["indications"]],
                )
                for each in rows["flaws"]
            ]
            yield Inspected(
                FrameRecord(**rows["record"]),
                flaws,
                [Indication(**row) for row in rows["held_back"]],
                images or None,
            )

    def _path(self, index: int) -> Path:
        return self._folder / f"bclista_frame_{index:07}.npz"
