"""Bare arrays, whose axes follow from their shape or from the user."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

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
from keras_bclista.io.line_scan import is_line_scan

_LAYOUTS = [{"tx", "rx", "time"}, {"trace", "time"}, {"rx", "time"}, {"position", "time"}]
_SYNONYMS = {"frames": "frame", "traces": "trace", "ascan": "trace", "t": "time", "firing": "tx"}
# An axis shorter than this is not taken for time unless the user says so.
_SHORTEST_LIKELY_TIME = 64


class Hints(NamedTuple):
    """What the user says of where the data is, and of its shape."""

    variable: str | None = None
    axes: str | None = None
    elements: int | None = None
    num_firings: int | None = None  # of plane waves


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


def read_plain(arrays: Mapping[str, Stored], name: str, container: str, hints: Hints) -> Capture:
    data, (_, axes, elements, num_firings) = arrays[name], hints
    if data.dtype.kind == "c":
        raise InputError(f"{name} is complex; save the real A-scans, before demodulation")
    folder = name[: name.rfind("/") + 1]
    beside = [arrays[folder + key].values() for key in ("tx", "rx") if folder + key in arrays]
    listed = beside if len(beside) == 2 and len(beside[0]) == len(beside[1]) else []
    fired = beside[0] if folder + "tx" in arrays and not listed else np.zeros(0)
    if axes:
        names = _parse_axes(axes, data.shape)
    else:
        names = _infer_axes(data.shape, elements, listed, num_firings or len(fired))
    described = ",".join(names)
    if "position" in names:  # a line scan: at each, one probe fires and listens
        listed = [np.arange(data.shape[names.index("position")])] * 2
        names = ["trace" if name == "position" else name for name in names]
    size = dict(zip(names, data.shape, strict=True))
    num_traces = size["trace"] if "trace" in size else size.get("tx", 1) * size["rx"]
    check_sizes(size.get("frame", 1), num_traces, size["time"])

    warnings: tuple[str, ...] = ()
    is_guessed = False
    if num_firings and ("trace" in size or size.get("tx", 1) != num_firings):
        raise InputError(
            f"the axes {','.join(names)} of the shape {data.shape} do not hold the {num_firings} "
            "firings of `plane_waves_deg`; check that, and `axes`"
        )
    if "trace" not in size:
        count = size["rx"]
        transmitters, receivers = np.divmod(np.arange(num_traces), count)
        if not num_firings and size.get("tx", 1) != count:
            if len(fired) != size.get("tx", 1):
                raise InputError(
                    f"{size.get('tx', 1)} transmitters and {count} receivers leave open which "
                    "elements fired; check `axes`, give `plane_waves_deg`, or store their numbers "
                    "in an array tx beside it"
                )
            transmitters = element_indices(fired + (fired.min() == 0), count, "tx")[transmitters]
    elif listed and len(listed[0]) == num_traces:
        numbers = np.array(listed) + (np.min(listed) == 0)
        count = elements or int(min(numbers.max(), MAX_ELEMENTS))
        transmitters, receivers = (element_indices(row, count, "tx and rx") for row in numbers)
    else:
        count, transmitters, receivers = _stacked_pairs(num_traces, elements)
        is_guessed = elements is None
        if num_traces < count**2:
            start = "1-1, 1-2, ..., 2-2" if receivers[0] == 0 else "1-2, 1-3, ..., 2-3"
            doubt = f"; if it lacks its diagonal, give `elements` {count + 1}" * (not elements)
            warnings = (f"the half matrix was taken in the order {start}, ...{doubt}",)
    if elements not in (None, count):
        raise InputError(f"the array has {count} elements, not {elements}; check `elements`")

    within_frame = [axis for axis in names if axis != "frame"]
    order = [within_frame.index(axis) for axis in ("tx", "rx", "trace", "time") if axis in size]
    frame_axis = names.index("frame") if "frame" in size else None

    def read_traces(frame: int) -> np.ndarray:
        return data.read(frame_axis, frame).transpose(order).reshape(num_traces, -1)

    if is_guessed and is_line_scan(read_traces(0), transmitters, receivers):
        raise InputError(
            f"its {num_traces} A-scans follow each other like one probe's line scan, and not like "
            f"the matrix of {count} elements; for a line scan, name that axis position in "
            f"`axes`, and for a matrix give `elements` {count}"
        )
    return Capture(
        format=f"plain array ({container}; axes {described})",
        num_frames=size.get("frame", 1),
        num_elements=count,
        num_samples=size["time"],
        transmitters=transmitters,
        receivers=receivers,
        read_traces=read_traces,
        warnings=warnings,
        num_firings=num_firings,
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
            "tx,rx,time, trace,time, rx,time or position,time in the array's order, with frame for "
            "a scan"
        )
    return names


def _infer_axes(
    shape: tuple[int, ...], elements: int | None, listed: list[np.ndarray], num_firings: int
) -> list[str]:
    wanted = {2: ["trace", "time"], 3: ["tx", "rx", "time"], 4: ["tx", "rx", "time", "frame"]}
    if num_firings == 1:
        wanted[2] = ["rx", "time"]
    options = []
    for names in itertools.permutations(wanted.get(len(shape), [])):
        size = dict(zip(names, shape, strict=False))
        if num_firings and "rx" in size:
            fits = size.get("tx", 1) == num_firings and elements in (None, size["rx"])
            fits = fits and (bool(elements) or size["rx"] < size["time"])
        elif "tx" in size:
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
    if num_firings:
        raise InputError(
            f"the shape {shape} does not hold {num_firings} firings, receivers and time; check "
            "`plane_waves_deg`, or name its axes with `axes`"
        )
    raise InputError(
        f"the shape {shape} is no full or half matrix capture; expected two equal element axes "
        "and time, or stacked A-scans; if it is one, name its axes with `axes`, and for plane "
        "waves give `plane_waves_deg`"
    )


def _element_counts(num_traces: int, elements: int | None) -> list[int]:
    """The arrays whose full or half matrix has this many traces."""
    if elements and num_traces == elements * (elements - 1) // 2:  # without its diagonal
        return [elements]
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
    diagonal = {count * (count + 1) // 2: 0, count**2: -count}.get(num_traces, 1)
    transmitters, receivers = np.triu_indices(count, diagonal)
    return count, transmitters, receivers
