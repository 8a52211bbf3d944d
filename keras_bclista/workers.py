"""Work on Dask's distributed scheduler, whose workers must hold this very release."""

import contextlib
import pickle
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

from keras_bclista.errors import InputError, Notice, require_count
from keras_bclista.release import release

_PATIENCE_S = 5  # between looks at whether the scheduler has workers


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


def submit(client: Any, work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """`client.submit`, for a worker of this very release."""
    wanted = release()
    call = pickle.dumps(work)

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
