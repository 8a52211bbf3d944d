"""From a capture to a result: survey, inspect each frame, gather the findings."""

import contextlib
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from keras_bclista import files
from keras_bclista.errors import InputError
from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB
from keras_bclista.inspection import cluster
from keras_bclista.inspection.binding import ModelChoice, bind, require_capture
from keras_bclista.inspection.findings.scan_path import ScanPath
from keras_bclista.inspection.frames import FrameWork
from keras_bclista.inspection.gathered import Gathered
from keras_bclista.inspection.inspector.decision import DetectorChoice
from keras_bclista.inspection.inspector.model import Inspector
from keras_bclista.inspection.inspector.table import MIN_PROBABILITY
from keras_bclista.inspection.journal import Journal, holds_a_run, identity
from keras_bclista.inspection.reports import summary
from keras_bclista.inspection.reports.result import Result
from keras_bclista.inspection.survey.options import Options
from keras_bclista.io.capture import Capture
from keras_bclista.physics.outline import Part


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
    """The Keras model that `reconstruct` would run on each frame, with the same arguments."""
    options = Options.from_mm(**region)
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
) -> Result:
    """Image every frame of a capture, and list its flaws.

    `model` is "fista", a preset, the path of a saved or exported model, or a solver; the
    default is `bclista_universal_v2`. The region and pixel size come from the data unless given.
    A known `thickness_mm`, or `autofocus`, corrects the speed or the delay. `views`, such as
    "T-T TT-T", come from the wedge unless given; those that skip take `thickness_mm` as it is.
    `immersed` finds the surface's height, tilt and shape from its echo. `part` states a pipe, an
    outline, sides or a weld, whose echoes are then geometry. The list reaches
    40 dB below the back wall's echo; without a wall, or if it is given, `dynamic_range_db` below
    a frame's strongest reflector. `show_held_back` adds the peaks that did not make the list to
    the indications. `exact` solves every pixel with the exact operator, many times more slowly.
    A flaw is listed from `min_probability` on, as the `detector` gives it: a `FlawDetector` or its
    preset, by default `flaw_detector`. `progress` gets (done, total) frames.

    Flaws are joined across `frames`, by the file's positions or by `scan_step_mm`: a step across
    the array's plane, or with `scan_along` in it. A `checkpoint` folder keeps each finished frame,
    so that the same call resumes. A Dask `client` spreads the frames over its workers.
    """
    options = Options.from_mm(
        x_range_mm,
        z_range_mm,
        pixel_mm,
        thickness_mm,
        calibrate,
        find_wall,
        autofocus,
        views,
        depth_range_mm,
        immersed,
        part,
    )
    asked_range = None if dynamic_range_db is _DEFAULT_RANGE else dynamic_range_db
    require_capture(capture)
    chosen, path = _chosen(capture, frames), _scan_path(capture, scan_step_mm, scan_along)
    survey, inspector = bind(
        capture.part(chosen),
        model,
        options,
        asked_range,
        exact,
        detector=detector,
        min_probability=min_probability,
    )
    survey = survey.noting(summary.range_choices(survey, asked_range, min_probability))
    if path:
        # A part is stated as in the file's first frame, and measured in the first that is run.
        origin = 0 if part or capture.drawing else path.along[chosen.start]
        survey = replace(survey, along=1e-3 * (path.along - origin))
    gathered = Gathered(survey.setup, chosen, progress)
    with files.claimed(Path(checkpoint)) if checkpoint else contextlib.nullcontext():
        journal = None
        if checkpoint and (len(chosen) > 1 or holds_a_run(Path(checkpoint))):
            asked = {"frames": [chosen.start, chosen.stop], "show_held_back": show_held_back}
            journal = Journal(Path(checkpoint), identity(survey, inspector, model, **asked))
            for inspected in journal.finished(capture, chosen):
                gathered.add(inspected)

        left = [index for index in chosen if index not in gathered.records]
        if client and left:
            stream = cluster.spread(client, capture, survey, inspector, left, show_held_back)
        else:
            stream = FrameWork(capture, survey, inspector, len(left), show_held_back).over(left)
        for inspected in stream:
            if journal:
                journal.add(inspected)
            gathered.add(inspected)
    if scan_step_mm:
        survey = survey.noting({"scan_step_mm": (scan_step_mm, "flag")})
    return gathered.result(capture, survey, path, show_held_back)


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
