"""Loops, which some runtimes can take only written out."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import numpy as np
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import mapped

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


def is_unrolled() -> bool:
    return _UNROLLED.get()


def repeat(
    start: int,
    stop: int,
    step: Callable[[Tensor, State], State],
    state: State,
    unroll: bool = False,
) -> State:
    """A loop keeps the graph small; unrolled, it differentiates faster."""
    if stop > start and not (unroll or _UNROLLED.get()):
        _, *last = ops.while_loop(
            lambda index, *_: index < stop,
            lambda index, *state: (index + 1, *step(index, state)),
            (start, *state),
            maximum_iterations=stop - start,  # XLA needs it for a gradient
        )
        return tuple(last)
    for index in range(start, stop):
        state = step(index, state)
    return state


def repeat_while(
    is_pending: Callable[[State], Tensor], step: Callable[[State], State], state: State, count: int
) -> State:
    """Without loops it takes `count` steps, whatever is pending."""
    if _UNROLLED.get():
        return repeat(0, count, lambda _, state: step(state), state)
    return tuple(
        ops.while_loop(lambda *state: is_pending(state), lambda *state: step(state), tuple(state))
    )


def if_so(flag: Tensor, work: Callable[[], Tensor], otherwise: Tensor) -> Tensor:
    """A loop of one turn or none. In a branch of `cond`, the ONNX converter loses all shapes."""
    if _UNROLLED.get():
        return ops.where(flag, work(), otherwise)
    return ops.while_loop(
        lambda pending, _: pending,
        lambda pending, _: (ops.logical_not(pending), ops.reshape(work(), otherwise.shape)),
        (flag, otherwise),
    )[1]


def each_of(work: Callable[[Tensor], Tensor], items: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    """The results, each of this `shape`, stacked. Only one is worked out at a time."""
    if _UNROLLED.get():
        return ops.stack([work(item) for item in items])
    return mapped(work, items, shape)
