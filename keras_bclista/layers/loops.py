"""The solvers' loop, which some runtimes can take only written out."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

from keras import ops

from keras_bclista.layers.base import Tensor

State = tuple[Tensor, ...]
_UNROLLED = contextvars.ContextVar("unrolled", default=False)


@contextlib.contextmanager
def unrolled_loops(enabled: bool = True) -> Iterator[None]:
    """Graphs that are traced inside hold no loop."""
    token = _UNROLLED.set(enabled or _UNROLLED.get())
    try:
        yield
    finally:
        _UNROLLED.reset(token)


def are_unrolled() -> bool:
    return _UNROLLED.get()


def repeat(
    start: int,
    stop: int,
    step: Callable[[Tensor, State], State],
    state: State,
    unroll: bool = False,
) -> State:
    """A loop keeps the graph small; unrolled, it differentiates faster."""
    if stop > start and not (unroll or are_unrolled()):
        return tuple(ops.fori_loop(start, stop, step, state))
    for index in range(start, stop):
        state = step(index, state)
    return state


def if_so(flag: Tensor, work: Callable[[], Tensor], otherwise: Tensor) -> Tensor:
    """A loop of one turn or none. In a branch of `cond`, the ONNX converter loses all shapes."""
    return ops.while_loop(
        lambda pending, _: pending,
        lambda pending, _: (ops.logical_not(pending), ops.reshape(work(), otherwise.shape)),
        (flag, otherwise),
    )[1]
