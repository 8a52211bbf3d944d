"""From a capture to a result: survey, inspect each frame, gather the findings."""

import collections
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Literal, NamedTuple

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB
from keras_bclista.inspection.binding import ModelChoice, bind
from keras_bclista.inspection.findings.detours import Detours
from keras_bclista.inspection.findings.findings import frame_findings, ranked
from keras_bclista.inspection.findings.frame import Frame
from keras_bclista.inspection.findings.profile import wall_brightness
from keras_bclista.inspection.inspector.model import Inspector
from keras_bclista.inspection.reports import summary
from keras_bclista.inspection.reports.result import Result
from keras_bclista.inspection.reports.store import FrameStore, ImageStore
from keras_bclista.inspection.survey.clipping import ClippingCheck
from keras_bclista.inspection.survey.options import Options
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.io.capture import Capture
from keras_bclista.layers.compiled import compiled, eager
from keras_bclista.physics.views import DIRECT_VIEW

_MOST_FRAMES_WITHOUT_A_GRAPH = 10
_FRAMES_AT_ONCE = 2


class _Default(float):
    """Tells a range that was left alone from the same one asked for."""


_DEFAULT_RANGE = _Default(DYNAMIC_RANGE_DB)


class _Inspected(NamedTuple):
    outputs: dict[str, np.ndarray]
    num_clipped_traces: int
    detours: Detours | None


def build_inspector(
    capture: Capture,
    model: ModelChoice = None,
    *,
    dynamic_range_db: float | None = None,
    exact: bool = False,
    **region: Any,
) -> Inspector:
    """The Keras model that `reconstruct` would run on each frame, with the same arguments."""
    return bind(capture, model, Options.from_mm(**region), dynamic_range_db, exact)[1]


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
    dynamic_range_db: float = _DEFAULT_RANGE,
    show_held_back: bool = False,
    exact: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Image every frame of a capture, and list its flaws.

    `model` is "fista", a preset, the path of a saved or exported model, or a solver; the
    default is `bclista_universal_v2`. The region and pixel size come from the data unless given.
    A known `thickness_mm`, or `autofocus`, corrects the speed or the delay. `views`, such as
    "T-T TT-T", come from the wedge unless given; those that skip take `thickness_mm` as it is.
    `immersed` finds the surface's height and tilt from its echo. The list reaches
    40 dB below the back wall's echo; without a wall, or if it is given, `dynamic_range_db` below
    a frame's strongest reflector. `show_held_back` adds the peaks that did not make the list to
    the indications. `exact` solves every pixel with the exact operator, many times more slowly.
    `progress` gets (done, total) frames.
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
    )
    asked_range = None if dynamic_range_db is _DEFAULT_RANGE else dynamic_range_db
    survey, inspector = bind(capture, model, options, asked_range, exact)
    survey = survey.noting(summary.range_choices(survey, asked_range))
    setup, wall = survey.setup, survey.search.wall
    brightness = (
        wall_brightness(setup.in_view(DIRECT_VIEW), wall) if wall else np.zeros(setup.grid.num_x)
    )

    images, walls = (
        ImageStore(setup, capture.num_frames),
        FrameStore(capture.num_frames, (setup.grid.num_x,)),
    )
    records, found, held_back = [], [], []
    for index, inspected in enumerate(_inspected(capture, survey, inspector)):
        if isinstance(inspected, InputError):
            records.append({"frame": index, "error": str(inspected)})
            if len(records) == capture.num_frames and all("error" in each for each in records):
                raise inspected
        else:
            outputs, num_clipped, detours = inspected
            probe = np.full(3, np.nan) if capture.positions is None else capture.positions[index]
            frames = Frame.read(setup, outputs)
            findings = frame_findings(frames, index, probe, brightness, wall, detours)
            images.put(index, outputs["reflectivity"], outputs["tfm"])
            walls.put(index, findings.wall_mm)
            found += findings.flaws
            held_back += findings.held_back if show_held_back else []
            records.append(
                summary.frame_record(index, probe, frames, findings, outputs, num_clipped)
            )
        if progress:
            progress(index + 1, capture.num_frames)

    flaws, indications = ranked(found, held_back)
    report = summary.summarise(capture, survey, records)
    merged, by_view = images.finish()
    return Result(
        setup, merged.reflectivity, merged.tfm, indications, report, flaws, walls.finish(), by_view
    )


def _inspected(
    capture: Capture, survey: Survey, inspector: Inspector
) -> Iterator[_Inspected | InputError]:
    """Each frame's outputs, or why it has none: a bad frame costs no other frame."""
    pairs, count_clipped = inspector.pairs, ClippingCheck(survey)
    setup = survey.setup
    num_pairs, one_at_a_time = len(pairs.first), threading.Lock()

    def of_traces(traces: Any) -> Any:
        return inspector({"traces": traces})

    inspect = eager(of_traces)
    if capture.num_frames > _MOST_FRAMES_WITHOUT_A_GRAPH:
        inspect = compiled(of_traces, (num_pairs, capture.num_samples), batch_size=1)

    def one(index: int) -> _Inspected | InputError:
        try:
            traces = capture.folded(index, pairs.first, pairs.second)
        except InputError as error:
            return error
        with one_at_a_time:  # a graph's temporary variables collide between threads
            outputs = {name: values[0] for name, values in inspect(traces[None]).items()}
        if 2 * (lost := int(outputs["num_lost_pairs"])) > num_pairs:
            return InputError(f"frame {index} has no signal in {lost} of {num_pairs} A-scans")
        if not np.isfinite(outputs["reflectivity"]).all():
            raise InputError("the model returned NaN or infinite values; try `model` fista")
        detours = None
        if setup.is_angled:
            detours = Detours(setup, traces[:, : pairs.span[1]])
        return _Inspected(outputs, count_clipped(traces), detours)

    # Reading and findings keep only one core busy, so they run beside another frame's model.
    with ThreadPoolExecutor(_FRAMES_AT_ONCE) as pool:
        running: collections.deque[Future[_Inspected | InputError]] = collections.deque()
        for index in range(capture.num_frames):
            running.append(pool.submit(one, index))
            if len(running) > _FRAMES_AT_ONCE:
                yield running.popleft().result()
        yield from (future.result() for future in running)
