"""What the user sees while a command runs."""

import collections
import contextlib
import datetime
import gc
import io
import logging
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from keras_bclista.errors import InputError, Notice, with_flags

_SECONDS_BETWEEN_LINES = 10
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # imports and tracing make millions, and hardly any garbage


@contextlib.contextmanager
def session(quiet: bool) -> Iterator[None]:
    """Choose the backend, and keep libraries' chatter out of the terminal."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names in any script
    with contextlib.ExitStack() as stack:
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        if quiet:
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            warnings.simplefilter("always", Notice)
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            stack.enter_context(_native_stderr_silenced())
            logging.disable(logging.ERROR)
            stack.callback(logging.disable, logging.NOTSET)
        yield


@contextlib.contextmanager
def _native_stderr_silenced() -> Iterator[None]:
    """TensorFlow's C++ writes to descriptor 2 whatever its log level. Python keeps the real one."""
    with (
        open(os.dup(2), "w", buffering=1, errors="backslashreplace") as real,
        open(os.devnull, "w") as null,
    ):
        os.dup2(null.fileno(), 2)
        try:
            with contextlib.redirect_stderr(real if sys.stderr is sys.__stderr__ else sys.stderr):
                yield
        finally:
            os.dup2(real.fileno(), 2)


@contextlib.contextmanager
def progress(task: str) -> Iterator[Callable[..., None]]:
    """Yields `update(done, total, detail="")`: a bar on a terminal, a few lines in a log."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    last_line, recent = time.monotonic(), collections.deque[tuple[float, int]](maxlen=30)
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        line = bar.add_task(task, total=None)

        def update(done: int, total: int, detail: str = "") -> None:
            nonlocal last_line
            recent.append((time.monotonic(), done))
            text = f"{task} {done}/{total}{_time_left(recent, total)} {detail}".strip()
            bar.update(line, completed=done, total=total, description=text)
            due = time.monotonic() - last_line > _SECONDS_BETWEEN_LINES
            if due and done < total and not console.is_terminal:
                print(text, file=sys.stderr)
                last_line = time.monotonic()

        yield update


def _time_left(recent: Sequence[tuple[float, int]], total: int) -> str:
    """From the latest steps alone: the first include the start, and resumed ones cost nothing."""
    (start, before), (now, done) = recent[0], recent[-1]
    if not before < done < total:
        return ""
    seconds = round((now - start) / (done - before) * (total - done))
    return f", {datetime.timedelta(seconds=seconds)} left"


def readable(value: object, digits: int) -> str:
    if isinstance(value, list):
        return ", ".join(readable(item, digits) for item in value)
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "not given" if value is None else str(value)


def warn(text: str | None) -> None:
    if text:
        print(f"warning: {with_flags(text)}", file=sys.stderr)


def explain(error: Exception) -> str:
    """On one line."""
    detail = f"{type(error).__name__}: {str(error)[:200]}"
    text = f"unexpected {detail}; set BCLISTA_DEBUG=1 for the traceback"
    if isinstance(error, InputError):
        text = with_flags(str(error))
    elif isinstance(error, MemoryError) or type(error).__name__ == "ResourceExhaustedError":
        text = "out of memory; use a smaller region, larger pixels or a smaller batch"
    elif isinstance(error, OSError):
        text = f"{error}; check the path, its permissions and the free space"
    return " ".join(text.split())
