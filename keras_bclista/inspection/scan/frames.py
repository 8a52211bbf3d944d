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
from keras_bclista.inspection.scan.findings import FlawFinding, frame_findings
from keras_bclista.inspection.scan.record import Failure, FrameRecord
from keras_bclista.inspection.scan.rows import Indication
from keras_bclista.inspection.survey.clipping import ClippingCheck
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.io.capture import Capture
from keras_bclista.layers.compiled import compiled, eager
from keras_bclista.physics.outline import Part

_MIN_FRAMES_FOR_A_GRAPH = 11  # fewer do not repay its tracing
_FRAMES_AT_ONCE = 2


class Scan(NamedTuple):
    """`along` is the array's move along the part's x in each frame, in m."""

    capture: Capture
    survey: Survey
    along: np.ndarray | None = None
    show_held_back: bool = False

    def sides_in(self, frame: int) -> tuple[float, float]:
        """The x of the part's sides, as the array sees them there."""
        left, right = (self.survey.part or Part()).span
        moved = 0.0 if self.along is None else float(self.along[frame])
        return left - moved, right - moved


class Inspected(NamedTuple):
    record: FrameRecord | Failure
    flaws: Sequence[FlawFinding] = ()
    held_back: Sequence[Indication] = ()
    images: dict[str, np.ndarray] | None = None  # reflectivity, tfm and wall_mm


class FrameWork:
    """Is to be called for about `num_frames` frames. A bad frame costs no other."""

    def __init__(self, scan: Scan, inspector: Inspector, num_frames: int) -> None:
        self._scan = scan
        self._pairs = inspector.pairs
        self._count_clipped = ClippingCheck(scan.survey)
        self._one_at_a_time = threading.Lock()

        def inspect(traces: Any, along: Any) -> Any:
            return inspector({"traces": traces, "along": along})

        self._inspect = eager(inspect)
        if num_frames >= _MIN_FRAMES_FOR_A_GRAPH:
            shape = len(self._pairs.first), scan.capture.num_samples
            self._inspect = compiled(inspect, shape, batch_size=1, num_scalars=1)

    def __call__(self, index: int) -> Inspected:
        capture, survey, along, show_held_back = self._scan
        try:
            traces, checksum = capture.folded(index, self._pairs.first, self._pairs.second)
        except InputError as error:
            return Inspected(Failure(index, str(error)))
        left, right = self._scan.sides_in(index)
        if not left < 0 < right:
            beside = f"in frame {index} the probe has moved off the part; check its sides"
            return Inspected(Failure(index, beside, checksum))
        with self._one_at_a_time:  # a graph's temporary variables collide between threads
            batch = self._inspect(traces[None], 0.0 if along is None else along[index])
        outputs = {name: values[0] for name, values in batch.items()}
        if 2 * (lost := int(outputs["num_lost_pairs"])) > len(traces):
            silent = f"frame {index} has no signal in {lost} of {len(traces)} A-scans"
            return Inspected(Failure(index, silent, checksum))
        if outputs["num_indications"] < 0:
            odd = f"frame {index} has samples of no plausible size; check their data type"
            return Inspected(Failure(index, odd, checksum))
        if not np.isfinite(outputs["reflectivity"]).all():
            raise InputError("the model returned NaN or infinite values; try `model` fista")

        probe = np.full(3, np.nan) if capture.positions is None else capture.positions[index]
        findings = frame_findings(survey.setup, outputs, index, probe)
        record = FrameRecord.of(
            survey.setup,
            outputs,
            findings,
            frame=index,
            checksum=checksum,
            probe_position_mm=(1e3 * probe).tolist() if np.isfinite(probe).all() else None,
            num_clipped_traces=self._count_clipped(traces),
        )
        images = {name: outputs[name] for name in ("reflectivity", "tfm")}
        held_back = findings.rejected + (findings.held_back if show_held_back else [])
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
