"""Frames spread over the workers of Dask's distributed scheduler."""

import contextlib
import itertools
import pickle
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import keras

from keras_bclista.errors import InputError, Notice, require_count
from keras_bclista.inspection.frame.model import Inspector
from keras_bclista.inspection.scan.frames import FrameWork, Inspected
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.io.capture import Capture
from keras_bclista.models.solver import Solver
from keras_bclista.release import release

_FRAMES_PER_WORKER = 3  # on their way at one time
_PATIENCE_S = 5  # between looks at whether the scheduler has workers
_built: dict[str, FrameWork] = {}  # on a worker: the present job's
_building = threading.Lock()


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of so many new processes on loopback, or of a running scheduler."""
    try:
        import distributed
    except ImportError:
        raise InputError("workers need Dask; run pip install distributed") from None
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
    if not (capture.reopen and isinstance(inspector.solver, Solver)):
        raise InputError("workers need a capture from a file, and a preset or a .keras model")
    with tempfile.TemporaryDirectory() as folder:
        inspector.save(path := Path(folder, "inspector.keras"))
        job = _Job(capture.reopen, survey, path.read_bytes(), len(indices), show_held_back)
    # As a task's result it can be made again; scattered data would die with its worker.
    shared = submit(client, _same, job, key=f"job-{job.name}")
    waiting, running = iter(indices), set[Any]()
    while True:
        room = _FRAMES_PER_WORKER * max(len(client.nthreads()), 1) - len(running)
        for index in itertools.islice(waiting, max(room, 0)):
            running.add(submit(client, _inspect, shared, index, key=f"frame-{job.name}-{index}"))
        if not running:
            return
        running.remove(future := first_finished(client, running))
        inspected = future.result()
        index = inspected.record["frame"]
        require_same_frame(capture, index, inspected.record.get("checksum"))
        yield inspected


def submit(client: Any, work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """`client.submit`, for a worker of this very release."""
    wanted, call = release(), pickle.dumps(work)

    # Nested, so that it is sent as code: another release may lack whatever is sent by name.
    def checked(*arguments: Any) -> Any:
        try:
            from keras_bclista.release import release
        except ImportError:
            found = "an older one, or none"
        else:
            found = release()
        if found != wanted:
            raise InputError(
                f"this is release {wanted}, but a worker has {found}; install the same everywhere"
            )
        return pickle.loads(call)(*arguments)

    return client.submit(checked, *arguments, pure=False, **options)


def first_finished(client: Any, futures: Collection[Any]) -> Any:
    """It goes on waiting without workers, since an adaptive cluster starts them on demand."""
    from distributed import wait

    is_reported = False
    while True:
        with contextlib.suppress(TimeoutError):
            return next(iter(wait(list(futures), _PATIENCE_S, "FIRST_COMPLETED").done))
        if not is_reported and (is_reported := not client.nthreads()):
            address = client.scheduler.address
            text = f"the scheduler has no workers; waiting for one: run dask worker {address}"
            warnings.warn(text, Notice, stacklevel=2)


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
                job.reopen(), job.survey, inspector, job.num_frames, job.show_held_back
            )
        work = _built[job.name]
    return work(index)
