"""Bare arrays, whose axes follow from their shape or from the user."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io.capture import (
    MAX_ELEMENTS,
    MIN_SAMPLES,
    Capture,
    check_sizes,
    element_indices,
)
from keras_bclista.io.containers import Stored

_LAYOUTS = [{"tx", "rx", "time"}, {"trace", "time"}]
_SYNONYMS = {"frames": "frame", "traces": "trace", "ascan": "trace", "t": "time"}
# An axis shorter than this is not taken for time unless the user says so.
_SHORTEST_LIKELY_TIME = 64


def choose_array(arrays: Mapping[str, Stored], variable: str | None) -> str:
    """The array that `variable` names, or else the only one that could be a capture."""
    ranks = {name: sum(size > 1 for size in array.shape) for name, array in arrays.items()}
    if variable is not None:
        name = variable.strip("/") if variable.strip("/") in arrays else variable.replace(".", "/")
        if name in arrays:
            return name
        known = ", ".join(name for name, rank in ranks.items() if rank > 1) or "none"
        raise InputError(
            f"there is no array {variable!r} inside the file; `variable` can be: {known}"
        )
    long = [name for name, array in arrays.items() if max(array.shape, default=0) >= MIN_SAMPLES]
    candidates = [name for name in long if ranks[name] > 2] or [n for n in long if ranks[n] == 2]
    if len(candidates) > 1:
        raise InputError(
            f"several arrays could be the capture ({', '.join(candidates)}); give `variable`"
        )
    if len(arrays) == 1 or candidates:
        return (candidates or list(arrays))[0]
    raise InputError(
        "it holds no numeric array that could be a capture (objects are never unpickled, and "
        "links to other files never followed); check the file"
    )


def read_plain(
    arrays: Mapping[str, Stored], name: str, container: str, axes: str | None, elements: int | None
) -> Capture:
    data = arrays[name]
    if data.dtype.kind == "c":
        raise InputError(f"{name} is complex; save the real A-scans, before demodulation")
    folder = name[: name.rfind("/") + 1]
    listed = [arrays[folder + key].values() for key in ("tx", "rx") if folder + key in arrays]
    listed = listed if len(listed) == 2 and len(listed[0]) == len(listed[1]) else []
    names = _parse_axes(axes, data.shape) if axes else _infer_axes(data.shape, elements, listed)
    size = dict(zip(names, data.shape, strict=True))
    num_traces = size["trace"] if "trace" in size else size["tx"] * size["rx"]
    check_sizes(size.get("frame", 1), num_traces, size["time"])

    warnings: tuple[str, ...] = ()
    if "trace" not in size:
        count = size["tx"]
        if size["rx"] != count:
            raise InputError(
                f"{count} transmitters and {size['rx']} receivers leave open which elements fired; "
                "check `axes`, or fill the missing A-scans with zeros"
            )
        transmitters, receivers = np.divmod(np.arange(num_traces), count)
    elif listed and len(listed[0]) == num_traces:
        numbers = np.array(listed) + (np.min(listed) == 0)
        count = elements or int(min(numbers.max(), MAX_ELEMENTS))
        transmitters, receivers = (element_indices(row, count, "tx and rx") for row in numbers)
    else:
        count, transmitters, receivers = _stacked_pairs(num_traces, elements)
        if num_traces < count**2:
            warnings = ("the half matrix was taken in the order 1-1, 1-2, ..., 2-2, 2-3, ...",)
    if elements not in (None, count):
        raise InputError(f"the array has {count} elements, not {elements}; check `elements`")

    within_frame = [axis for axis in names if axis != "frame"]
    order = [within_frame.index(axis) for axis in ("tx", "rx", "trace", "time") if axis in size]
    frame_axis = names.index("frame") if "frame" in size else None
    return Capture(
        format=f"plain array ({container}; axes {','.join(names)})",
        num_frames=size.get("frame", 1),
        num_elements=count,
        num_samples=size["time"],
        transmitters=transmitters,
        receivers=receivers,
        read_traces=lambda frame: (
            data.read(frame_axis, frame).transpose(order).reshape(num_traces, -1)
        ),
        warnings=warnings,
    )


def _parse_axes(axes: str, shape: tuple[int, ...]) -> list[str]:
    names = [_SYNONYMS.get(name, name) for name in axes.lower().replace(",", " ").split()]
    if (
        len(set(names)) != len(names)
        or len(names) != len(shape)
        or set(names) - {"frame"} not in _LAYOUTS
    ):
        raise InputError(
            f"`axes` {axes} does not describe the shape {shape}; name each axis once, as "
            "tx,rx,time or trace,time in the array's order, with frame for a scan"
        )
    return names


def _infer_axes(
    shape: tuple[int, ...], elements: int | None, listed: list[np.ndarray]
) -> list[str]:
    wanted = {2: ["trace", "time"], 3: ["tx", "rx", "time"], 4: ["tx", "rx", "time", "frame"]}
    options = []
    for names in itertools.permutations(wanted.get(len(shape), [])):
        size = dict(zip(names, shape, strict=False))
        if "tx" in size:
            # Reciprocity makes it immaterial which of two equal axes transmits.
            fits = size["tx"] == size["rx"] and names.index("tx") < names.index("rx")
            fits = fits and elements in (None, size["tx"])
        elif listed:
            fits = size.get("trace") == len(listed[0])
        else:
            fits = bool(_element_counts(size.get("trace", 0), elements))
        if fits:
            options.append(list(names))
    likely = [names for names in options if shape[names.index("time")] >= _SHORTEST_LIKELY_TIME]
    options = likely or options
    if len(options) == 1:
        return options[0]
    if options:
        choices = " or ".join(f"`axes` {','.join(names)}" for names in options[:3])
        raise InputError(f"the shape {shape} does not decide the axes; give {choices}")
    raise InputError(
        f"the shape {shape} is no full or half matrix capture; expected two equal element axes "
        "and time, or stacked A-scans; if it is one, name its axes with `axes`"
    )


def _element_counts(num_traces: int, elements: int | None) -> list[int]:
    """The arrays whose full or half matrix has this many traces."""
    counts = {math.isqrt(num_traces), math.isqrt(2 * num_traces)} - {0}
    return sorted(
        count
        for count in counts
        if num_traces in (count**2, count * (count + 1) // 2) and elements in (None, count)
    )


def _stacked_pairs(num_traces: int, elements: int | None) -> tuple[int, np.ndarray, np.ndarray]:
    counts = _element_counts(num_traces, elements)
    if len(counts) > 1:
        raise InputError(
            f"{num_traces} A-scans fit {counts[0]} or {counts[1]} elements; give `elements`"
        )
    if not counts:
        raise InputError(
            f"{num_traces} A-scans are no full or half matrix; check `axes` and `elements`, or "
            "store arrays tx and rx beside them"
        )
    count = counts[0]
    full = num_traces == count**2
    transmitters, receivers = np.nonzero(np.triu(np.ones((count, count)), -count if full else 0))
    return count, transmitters, receivers
