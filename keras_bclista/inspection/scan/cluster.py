"""Frames spread over the workers of Dask's distributed scheduler."""

import itertools
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import keras

from keras_bclista.errors import InputError
from keras_bclista.inspection.frame.model import Inspector
from keras_bclista.inspection.scan.frames import FrameWork, Inspected, Scan
from keras_bclista.io.capture import Capture
from keras_bclista.models.solver import Solver
from keras_bclista.workers import first_finished, submit

_FRAMES_PER_WORKER = 3  # on their way at one time
_built: dict[str, FrameWork] = {}  # on a worker: the present job's
_building = threading.Lock()


@dataclass(frozen=True)
class _Job:
    """Small enough to send: each worker opens the file and rebuilds the physics for itself."""

    reopen: Callable[[], Capture]
    rest_of_scan: tuple[Any, ...]
    inspector: bytes
    num_frames: int
    name: str = field(default_factory=lambda: uuid.uuid4().hex)


def spread(
    client: Any, scan: Scan, inspector: Inspector, indices: Sequence[int]
) -> Iterator[Inspected]:
    """In the order in which they finish. The scheduler repeats those of a worker that dies."""
    capture = scan.capture
    if not (capture.reopen and isinstance(inspector.solver, Solver)):
        raise InputError("workers need a capture from a file, and a preset or a .keras model")
    with tempfile.TemporaryDirectory() as folder:
        inspector.save(path := Path(folder, "inspector.keras"))
        job = _Job(capture.reopen, scan[1:], path.read_bytes(), len(indices))
    # As a task's result it can be made again; scattered data would die with its worker.
    shared = submit(client, _same, job, key=f"job-{job.name}")
    waiting = iter(indices)
    running = set[Any]()
    while True:
        room = _FRAMES_PER_WORKER * max(len(client.nthreads()), 1) - len(running)
        for index in itertools.islice(waiting, max(room, 0)):
            running.add(submit(client, _inspect, shared, index, key=f"frame-{job.name}-{index}"))
        if not running:
            return
        running.remove(future := first_finished(client, running))
        inspected = future.result()
        require_same_frame(capture, inspected.record.frame, inspected.record.checksum)
        yield inspected


def require_same_frame(capture: Capture, index: int, checksum: int | None) -> None:
    """`checksum` is of the frame as another machine reads it."""
    if checksum != capture.checksum(index):
        raise InputError(
            f"frame {index} of {capture.source} is not the same here and on a worker; every "
            "machine needs the same file at that path"
        )


def _same(job: _Job) -> _Job:
    return job


def _inspect(job: _Job, index: int) -> Inspected:
    with _building:
        if job.name not in _built:
            _built.clear()
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "inspector.keras")).write_bytes(job.inspector)
                inspector = keras.saving.load_model(path)
            _built[job.name] = FrameWork(
                Scan(job.reopen(), *job.rest_of_scan), inspector, job.num_frames
            )
        work = _built[job.name]
    return work(index)
