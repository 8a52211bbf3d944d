"""Frames spread over the workers of Dask's distributed scheduler."""

import contextlib
import itertools
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import keras

from keras_bclista.errors import InputError, require_count
from keras_bclista.inspection.frames import FrameWork, Inspected
from keras_bclista.inspection.inspector.model import Inspector
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.io.capture import Capture
from keras_bclista.models.solver import Solver

_FRAMES_PER_WORKER = 3  # on their way at one time
_built: dict[str, FrameWork] = {}  # on a worker: the present job's
_building = threading.Lock()


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of so many new processes on loopback, or of a running scheduler."""
    try:
        import distributed
    except ImportError:
        raise InputError("workers need Dask; run pip install 'keras-bclista[cluster]'") from None
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            local = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "worker_dashboard_address": "127.0.0.1:0",
            }
            count = require_count("`workers`", workers or 0)
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=count,
                    threads_per_worker=1,
                    memory_limit=0,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    **local,
                )
            )
        try:
            client = stack.enter_context(distributed.Client(scheduler))
        except (OSError, ValueError) as error:
            raise InputError(
                f"no scheduler answers at {scheduler} ({error}); check `scheduler`"
            ) from None
        yield client


@dataclass(frozen=True)
class _Job:
    """Small enough to send: each worker opens the file and rebuilds the physics for itself."""

    reopen: Callable[[], Capture]
    survey: Survey
    inspector: bytes
    num_frames: int
    show_held_back: bool
    name: str = field(default_factory=lambda: uuid.uuid4().hex)


def spread(
    client: Any,
    capture: Capture,
    survey: Survey,
    inspector: Inspector,
    indices: Sequence[int],
    show_held_back: bool,
) -> Iterator[Inspected]:
    """In the order in which they finish. The scheduler repeats those of a worker that dies."""
    from distributed import as_completed

    if not (capture.reopen and isinstance(inspector.solver, Solver)):
        raise InputError("workers need a capture from a file, and a preset or a .keras model")
    with tempfile.TemporaryDirectory() as folder:
        inspector.save(path := Path(folder, "inspector.keras"))
        job = _Job(capture.reopen, survey, path.read_bytes(), len(indices), show_held_back)
    # As a task's result it can be made again; scattered data would die with its worker.
    shared, waiting = client.submit(_same, job, key=f"job-{job.name}"), iter(indices)

    def submitted(count: int) -> list[Any]:
        chosen = itertools.islice(waiting, max(count, 0))
        return [
            client.submit(_inspect, shared, index, key=f"frame-{job.name}-{index}")
            for index in chosen
        ]

    def room() -> int:
        return _FRAMES_PER_WORKER * max(len(client.nthreads()), 1)

    running = as_completed(submitted(room()))
    for future in running:
        yield future.result()
        running.update(submitted(room() - running.count()))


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
                job.reopen(), job.survey, inspector, job.num_frames, job.show_held_back
            )
        work = _built[job.name]
    return work(index)
