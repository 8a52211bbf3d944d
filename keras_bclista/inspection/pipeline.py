"""From a capture to a result, a few frames at a time."""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB
from keras_bclista.inspection.binding import ModelChoice, bind
from keras_bclista.inspection.findings.indications import Indication
from keras_bclista.inspection.imager import Frame, Imager
from keras_bclista.inspection.reports import summary
from keras_bclista.inspection.reports.result import FrameStore, Result
from keras_bclista.inspection.survey.choices import Options
from keras_bclista.inspection.survey.survey import reference_frame
from keras_bclista.io.capture import Capture
from keras_bclista.physics.setup import Setup

_BATCH_BYTES = 16 * 2**20
_MOST_FRAMES_IN_A_BATCH = 8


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
    dynamic_range_db: float = DYNAMIC_RANGE_DB,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Image every frame of a capture, and list its reflectors.

    `model` is "fista", a preset, the path of a saved or exported model, or a solver; the
    default is `bclista_universal`. The region and pixel size come from the data unless given.
    A known `thickness_mm` corrects the speed or the delay. Reflectors down to
    `dynamic_range_db` below a frame's strongest are listed. `progress` gets (done, total) frames.
    """
    if not isinstance(capture, Capture):
        raise InputError(
            f"reconstruct needs the result of read_capture, not {type(capture).__name__}"
        )
    if not 0 < dynamic_range_db <= 120:
        raise InputError(f"--dynamic-range-db must be from 0 to 120, not {dynamic_range_db}")
    options = Options(x_range_mm, z_range_mm, pixel_mm, thickness_mm, calibrate, find_wall)
    binding = bind(model, capture, reference_frame(capture), options)
    survey = binding.survey
    survey.notes.record(
        "dynamic_range_db",
        dynamic_range_db,
        "default" if dynamic_range_db == DYNAMIC_RANGE_DB else "flag",
    )
    imager = Imager(
        binding.operator, binding.solve, survey.dead_zone if find_wall else None, dynamic_range_db
    )

    setup = survey.setup
    maps = FrameStore(capture.num_frames, setup.map_shape)
    envelopes = FrameStore(capture.num_frames, setup.map_shape[:2])
    records: dict[int, dict[str, Any]] = {}
    found: list[Indication] = []
    for batch in _batches(_usable_frames(capture, imager, records), setup):
        for frame, findings in zip(batch, imager.image(batch), strict=True):
            maps.put(frame.index, findings.reflectivity)
            envelopes.put(frame.index, frame.tfm)
            records[frame.index] = summary.frame_record(frame, findings, setup)
            found += findings.indications
        if progress:
            progress(batch[-1].index + 1, capture.num_frames)

    found.sort(key=lambda indication: -indication.amplitude)
    found = [
        replace(indication, amplitude_db=20 * math.log10(indication.amplitude / found[0].amplitude))
        for indication in found
    ]
    report = summary.summarise(
        capture, survey, [records[index] for index in sorted(records)], found
    )
    return Result(setup, maps.finish(), envelopes.finish(), found, report)


def _batches(frames: Iterator[Frame], setup: Setup) -> Iterator[list[Frame]]:
    """Preparing frames keeps only one core busy, so it runs while the batch before is solved."""
    size = np.clip(_BATCH_BYTES // (4 * math.prod(setup.fmc_shape)), 1, _MOST_FRAMES_IN_A_BATCH)
    with ThreadPoolExecutor(1) as background:
        upcoming = background.submit(list, itertools.islice(frames, size))
        while batch := upcoming.result():
            upcoming = background.submit(list, itertools.islice(frames, size))
            yield batch


def _usable_frames(
    capture: Capture, imager: Imager, records: dict[int, dict[str, Any]]
) -> Iterator[Frame]:
    """A bad frame is put on record and skipped, so that it costs no other frame."""
    num_failed = 0
    for index in range(capture.num_frames):
        position = np.full(3, np.nan) if capture.positions is None else capture.positions[index]
        try:
            yield imager.prepare(index, capture.fmc(index), position)
        except InputError as error:
            if index == capture.num_frames - 1 == num_failed:
                raise
            num_failed += 1
            records[index] = {"frame": index, "error": str(error)}
