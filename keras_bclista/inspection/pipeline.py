"""From a capture to a result: survey, inspect each frame, gather the findings."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from keras_bclista import files
from keras_bclista.errors import InputError
from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB
from keras_bclista.inspection.binding import ModelChoice, bind
from keras_bclista.inspection.frame.decision import DetectorChoice
from keras_bclista.inspection.frame.model import Inspector
from keras_bclista.inspection.frame.table import MIN_PROBABILITY
from keras_bclista.inspection.report import summary
from keras_bclista.inspection.report.reference import ReferenceHole
from keras_bclista.inspection.report.result import Result
from keras_bclista.inspection.scan import cluster
from keras_bclista.inspection.scan.frames import FrameWork, Scan
from keras_bclista.inspection.scan.gathered import Gathered
from keras_bclista.inspection.scan.journal import Journal, holds_a_run, identity
from keras_bclista.inspection.scan.path import ScanPath
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.survey import require_capture
from keras_bclista.io.capture import Capture
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup
from keras_bclista.zoo.records import list_presets


class _Default(float):
    """Tells a range that was left alone from the same one asked for."""


_DEFAULT_RANGE = _Default(DYNAMIC_RANGE_DB)


def build_inspector(
    capture: Capture,
    model: ModelChoice = None,
    *,
    dynamic_range_db: float | None = None,
    exact: bool = False,
    detector: DetectorChoice = None,
    min_probability: float = MIN_PROBABILITY,
    **region: Any,
) -> Inspector:
    """The Keras model that `reconstruct` would run on each frame, to call, save or export.

    Args:
        capture: From `read_capture`. Frames from all over it decide the setup.
        model: The solver, as in `reconstruct`.
        dynamic_range_db: How far below a frame's strongest flaw the list reaches. By default it
            reaches 40 dB below the back wall's echo.
        exact: Solve every pixel with the exact operator.
        detector: A `FlawDetector`, its preset or its file.
        min_probability: From which a flaw is listed.
        **region: Those arguments of `reconstruct` from `x_range_mm` to `part`, `calibration`
            and `thickness_range_mm`.

    Returns:
        An `Inspector`.
    """
    options = Settings.checked(**region)
    return bind(
        capture,
        model,
        options,
        dynamic_range_db,
        exact,
        detector=detector,
        min_probability=min_probability,
    )[1]


def reconstruct(
    capture: Capture,
    model: ModelChoice = None,
    *,
    x_range_mm: tuple[float, float] | None = None,
    z_range_mm: tuple[float, float] | None = None,
    pixel_mm: float | None = None,
    thickness_mm: float | None = None,
    calibrate: Literal["velocity", "delay"] = "velocity",
    find_wall: bool = True,
    autofocus: bool = False,
    views: str | Sequence[str] | None = None,
    depth_range_mm: tuple[float, float] | None = None,
    immersed: bool = False,
    part: Part | None = None,
    dynamic_range_db: float = _DEFAULT_RANGE,
    show_held_back: bool = False,
    exact: bool = False,
    detector: DetectorChoice = None,
    min_probability: float = MIN_PROBABILITY,
    progress: Callable[[int, int], None] | None = None,
    frames: slice | None = None,
    scan_step_mm: float | None = None,
    scan_along: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    reference: Capture | Result | None = None,
    part_name: str | None = None,
    probe_name: str | None = None,
    operator: str | None = None,
    calibration: Setup | str | os.PathLike[str] | None = None,
    thickness_range_mm: tuple[float, float] | None = None,
) -> Result:
    """Image every frame of a capture, and list its flaws.

    Args:
        capture: From `read_capture`.
        model: "fista", a preset, the path of a saved or exported model, or a solver. The default
            is `bclista_universal_v2`.
        x_range_mm: The region's left and right edge, from the array's centre. Like the next two,
            it is chosen from the data unless it is given.
        z_range_mm: Its top and bottom, below the array's centre.
        pixel_mm: The pixels' size; by default a quarter wavelength.
        thickness_mm: The wall's known thickness. In a direct view it calibrates the velocity or the
            delay, and views that skip take it as it is.
        calibrate: Which of the two `thickness_mm` or `autofocus` corrects.
        find_wall: Whether to look for a back wall.
        autofocus: Calibrate on what focuses the echoes best.
        views: Wave paths, such as "T-T TT-T". By default they follow from the wedge.
        depth_range_mm: Depths in the part, instead of `z_range_mm`.
        immersed: Measure the surface's height, tilt and shape from its echo.
        part: A pipe, an outline, sides or a weld, whose echoes are then geometry.
        dynamic_range_db: How far below a frame's strongest flaw the list reaches. Unless it is
            given, the list reaches 40 dB below the back wall's echo, where there is one.
        show_held_back: Add every rejected peak to the indications.
        exact: Solve every pixel with the exact operator, which is many times slower.
        detector: A `FlawDetector`, its preset or its file. The default is `flaw_detector`.
        min_probability: From which a flaw is listed.
        progress: Is called with the frames (done, total).
        frames: A slice of the file's frames.
        scan_step_mm: The probe's move from frame to frame, across the array's plane. Flaws are
            joined across frames by this, or by the file's positions.
        scan_along: That move is along x instead.
        checkpoint: A folder that keeps each finished frame, so that the same call resumes.
        client: A Dask client, over whose workers the frames are spread.
        reference: A capture of a side-drilled hole, made with the same probe and gain, or its
            result. Each flaw then has a `reference_db`.
        part_name: For the report's head, as are the next two.
        probe_name: It replaces the one in the file.
        operator: Who made the capture.
        calibration: What `calibrate` returned, or its JSON file. It gives the velocity, the pulse,
            the elements' gains, delays and directivity, and the scattering pattern.
        thickness_range_mm: The least and the greatest thickness of a sound wall. The region reaches
            the greatest, and a loss is measured against the least.

    Returns:
        A `Result`.
    """
    options = Settings.among(locals())
    asked_range = None if dynamic_range_db is _DEFAULT_RANGE else dynamic_range_db
    require_capture(capture)
    chosen = _chosen(capture, frames)
    path = _scan_path(capture, scan_step_mm, scan_along)
    if isinstance(reference, Capture):  # first, so that a bad one costs no scan
        reference = reconstruct(reference, immersed=immersed)
    hole = None if reference is None else ReferenceHole.of(reference)
    survey, inspector = bind(
        capture.part(chosen),
        model,
        options,
        asked_range,
        exact,
        detector=detector,
        min_probability=min_probability,
    )
    choices = summary.range_choices(survey, asked_range, min_probability)
    if scan_step_mm:
        choices["scan_step_mm"] = scan_step_mm, "flag"
    survey = survey.noting(choices, *(hole.doubts(survey.setup) if hole else ()))
    along = None
    if path:
        # A part is stated as in the file's first frame, and measured in the survey's.
        origin = 0 if part or capture.drawing else path.along[chosen[survey.frame]]
        along = 1e-3 * (path.along - origin)
    scan = Scan(capture, survey, along, show_held_back)
    gathered = Gathered(survey.setup, chosen, progress)
    with files.claimed(Path(checkpoint)) if checkpoint else contextlib.nullcontext():
        journal = None
        if checkpoint and (len(chosen) > 1 or holds_a_run(Path(checkpoint))):
            asked = {"frames": [chosen.start, chosen.stop], "show_held_back": show_held_back}
            run = identity(survey, inspector, model, **asked)
            journal = Journal(Path(checkpoint), run, capture, chosen)
            for inspected in journal.finished(capture, chosen):
                gathered.add(inspected)

        left = [index for index in chosen if index not in gathered.records]
        if client and left:
            stream = cluster.spread(client, scan, inspector, left)
        else:
            stream = FrameWork(scan, inspector, len(left)).over(left)
        for inspected in stream:
            if journal:
                journal.add(inspected)
            gathered.add(inspected)
    result = gathered.result(scan, path)
    names = {"part": part_name, "probe": probe_name, "operator": operator}
    result.report["identifiers"] |= {key: str(name) for key, name in names.items() if name}
    result.report["settings"]["detector"] = {
        "value": inspector.detect.name,
        "source": "default" if detector is None else "flag",
    }
    if inspector.detect.name not in list_presets():
        result.report["detector"] = inspector.detect.get_config()
    return hole.applied_to(result) if hole else result


def _chosen(capture: Capture, frames: slice | None) -> range:
    chosen = range(capture.num_frames)[frames or slice(None)]
    if not chosen or chosen.step != 1:
        raise InputError(
            f"`frames` must be A:B, a run among the frames 0 to {capture.num_frames - 1}"
        )
    return chosen


def _scan_path(capture: Capture, step_mm: float | None, along: bool) -> ScanPath | None:
    if step_mm is not None:
        if not 1e-3 <= abs(step_mm) < 1e3:
            raise InputError(f"`scan_step_mm` must be a length in mm, not {step_mm}")
        return ScanPath.of_steps(capture.num_frames, step_mm, along)
    if along:
        raise InputError("`scan_along` needs `scan_step_mm`")
    if (
        capture.positions is None
        or capture.num_frames == 1
        or not np.isfinite(capture.positions).all()
    ):
        return None
    return ScanPath.of_positions(capture.positions, capture.heading)
