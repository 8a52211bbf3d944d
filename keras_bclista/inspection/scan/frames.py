"""One frame's way from its file to its findings."""

import collections
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from keras_bclista.errors import InputError
from keras_bclista.inspection.frame.model import Inspector
from keras_bclista.inspection.report import summary
from keras_bclista.inspection.report.outcome import JsonObject
from keras_bclista.inspection.scan.findings import FlawFinding, frame_findings
from keras_bclista.inspection.scan.frame import Frame
from keras_bclista.inspection.scan.profile import wall_brightness
from keras_bclista.inspection.scan.rows import Indication
from keras_bclista.inspection.scan.unexplained import unexplained_echoes
from keras_bclista.inspection.survey.clipping import ClippingCheck
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.io.capture import Capture
from keras_bclista.layers.compiled import compiled, eager
from keras_bclista.physics.outline import Part
from keras_bclista.physics.views import DIRECT_VIEW

_MOST_FRAMES_WITHOUT_A_GRAPH = 10
_FRAMES_AT_ONCE = 2


class Inspected(NamedTuple):
    """A frame that could not be used has only its `record`, with an "error"."""

    record: JsonObject
    flaws: Sequence[FlawFinding] = ()
    held_back: Sequence[Indication] = ()
    images: dict[str, np.ndarray] | None = None  # reflectivity, tfm and wall_mm


class FrameWork:
    """Is to be called for about `num_frames` frames. A bad frame costs no other."""

    def __init__(
        self,
        capture: Capture,
        survey: Survey,
        inspector: Inspector,
        num_frames: int,
        show_held_back: bool,
    ) -> None:
        self._capture, self._setup, self._wall = capture, survey.setup, survey.search.wall
        self._survey = survey
        self._pairs, self._show_held_back = inspector.pairs, show_held_back
        self._count_clipped, self._one_at_a_time = ClippingCheck(survey), threading.Lock()
        self._brightness = np.zeros(self._setup.grid.num_x)
        if self._wall:
            self._brightness = wall_brightness(self._setup.in_view(DIRECT_VIEW), self._wall)

        def inspect(traces: Any, along: Any) -> Any:
            return inspector({"traces": traces, "along": along})

        self._inspect = eager(inspect)
        if num_frames > _MOST_FRAMES_WITHOUT_A_GRAPH:
            shape = len(self._pairs.first), capture.num_samples
            self._inspect = compiled(inspect, shape, batch_size=1, num_scalars=1)

    def __call__(self, index: int) -> Inspected:
        capture, pairs, setup = self._capture, self._pairs, self._setup
        try:
            traces, checksum = capture.folded(index, pairs.first, pairs.second)
        except InputError as error:
            return Inspected({"frame": index, "error": str(error)})
        left, right = (self._survey.part_in(index) or Part()).span
        if not left < 0 < right:
            beside = f"in frame {index} the probe has moved off the part; check its sides"
            return Inspected({"frame": index, "error": beside, "checksum": checksum})
        along = 0.0 if self._survey.along is None else self._survey.along[index]
        with self._one_at_a_time:  # a graph's temporary variables collide between threads
            batch = self._inspect(traces[None], along)
        outputs = {name: values[0] for name, values in batch.items()}
        if 2 * (lost := int(outputs["num_lost_pairs"])) > len(traces):
            silent = f"frame {index} has no signal in {lost} of {len(traces)} A-scans"
            return Inspected({"frame": index, "error": silent, "checksum": checksum})
        if outputs["num_indications"] < 0:
            odd = f"frame {index} has samples of no plausible size; check their data type"
            return Inspected({"frame": index, "error": odd, "checksum": checksum})
        if not np.isfinite(outputs["reflectivity"]).all():
            raise InputError("the model returned NaN or infinite values; try `model` fista")

        probe = np.full(3, np.nan) if capture.positions is None else capture.positions[index]
        frames = Frame.read(setup, outputs, self._wall.curvature if self._wall else 0.0)
        table = outputs["flaws"][: outputs["num_flaws"]]
        findings = frame_findings(frames, table, index, probe, self._brightness, self._wall)
        record = summary.frame_record(
            index, probe, frames, findings, outputs, self._count_clipped(traces)
        )
        watch = self._survey.watch
        moved = watch.moved(traces[:, self._survey.recorded], setup) if watch else 0.0
        record |= {"checksum": checksum, "surface_moved_mm": round(1e3 * moved, 2)}
        record["unexplained"] = unexplained_echoes(
            frames, self._survey.dead_zone, self._survey.part_in(index)
        )
        images = {name: outputs[name] for name in ("reflectivity", "tfm")}
        held_back = findings.rejected + findings.held_back * self._show_held_back
        return Inspected(record, findings.flaws, held_back, {**images, "wall_mm": findings.wall_mm})

    def over(self, indices: Sequence[int]) -> Iterator[Inspected]:
        """Reading and findings keep only one core busy, so they run beside the next model."""
        # The findings' matrices are tiny, and BLAS threads that wait for more would hold a core.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(_FRAMES_AT_ONCE) as pool:
            running: collections.deque[Future[Inspected]] = collections.deque()
            for index in indices:
                running.append(pool.submit(self, index))
                if len(running) > _FRAMES_AT_ONCE:
                    yield running.popleft().result()
            yield from (future.result() for future in running)
