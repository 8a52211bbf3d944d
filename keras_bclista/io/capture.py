"""One type for a full matrix, a half matrix and any subset, of one frame or many."""

import contextlib
import functools
import hashlib
import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from keras_bclista import _runtime, files, memory
from keras_bclista.errors import InputError, require_count
from keras_bclista.io import geometry
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup

MAX_ELEMENTS = 1024
_MAX_SAMPLES = 2**18
_MAX_FRAMES = 10**6
_MAX_FRAME_BYTES = 4 * memory.GIB
MIN_SAMPLES = 16
_CHECK_THE_FILE = "check the file, and `axes` if it is a plain array"


def check_sizes(
    num_frames: int, num_traces: int, num_samples: int, remedy: str = _CHECK_THE_FILE
) -> None:
    """Refuse sizes that a file declares, before anything of that size is read."""
    for count, least, most, what in [
        (num_frames, 1, _MAX_FRAMES, "frames"),
        (num_traces, 1, MAX_ELEMENTS**2, "A-scans per frame"),
        (num_samples, MIN_SAMPLES, _MAX_SAMPLES, "samples per A-scan"),
        (4 * num_traces * num_samples, 1, _MAX_FRAME_BYTES, "bytes per frame"),
    ]:
        if not least <= count <= most:
            raise InputError(
                f"{count:,} {what} is outside the limits of {least:,} to {most:,}; {remedy}"
            )


@contextlib.contextmanager
def reading(source: str) -> Iterator[None]:
    """Name the file in every error. Parsers fail on damaged input with any exception at all."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except MemoryError:
        raise InputError(
            f"{source}: the file declares more data than fits in memory; if it is not damaged, "
            "save it as MAT v7.3, HDF5 or .npy, which are read frame by frame"
        ) from None
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{source}: the file is truncated or damaged ({detail}); copy or export it again"
        ) from error


@dataclass(frozen=True, eq=False)
class Capture:
    """A-scans with their elements, and what is known of the measurement. Frames load on demand.

    `read_capture` makes one.

    Args:
        format: The kind of file, in words.
        num_frames: One for each position of the probe.
        num_elements: Of the array.
        num_samples: Of each A-scan.
        transmitters: (A-scan,), counted from 0. With `num_firings` they number the firings.
        receivers: (A-scan,), counted from 0.
        read_traces: From a frame's number to its (A-scan, time) samples.
        source: The path as it was given, or "array".
        settings: The measurement, in the flags' names and units.
        origins: Where each setting came from.
        positions: (frame, xyz) in m, where the file has them.
        obstacles: Reasons why the model cannot describe the measurement.
        warnings: What the reader doubts.
        heading: The direction of the results' x among the `positions`.
        spacing: (element,), each one's place in pitches from the centre, if they are uneven.
        num_firings: Of several elements together, as for plane waves.
        laws: (firing, delay in s and weight, element), unless `plane_waves_deg` describes them.
        immersed: Whether the surface must be found from its echo.
        reopen: Opens the same files again; it can be sent to another process.
        drawing: The part in the first frame, if the file says more of it than its thickness.
        identifiers: The names of the `part`, the `probe` and the `operator`, and when it was
            `recorded`, as far as the file gives them.
        paths: The absolute ones that it is read from.
        gaps: What is missing from a scan of numbered files, in words.
    """

    format: str
    num_frames: int
    num_elements: int
    num_samples: int
    transmitters: np.ndarray = field(repr=False)
    receivers: np.ndarray = field(repr=False)
    read_traces: Callable[[int], np.ndarray] = field(repr=False)
    source: str = "array"
    settings: Mapping[str, Any] = field(default_factory=dict)
    origins: Mapping[str, str] = field(default_factory=dict)
    positions: np.ndarray | None = field(default=None, repr=False)
    obstacles: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    heading: tuple[float, float, float] = (1.0, 0.0, 0.0)
    spacing: np.ndarray | None = field(default=None, repr=False)
    num_firings: int | None = None
    laws: np.ndarray | None = field(default=None, repr=False)
    immersed: bool = False
    reopen: Callable[[], "Capture"] | None = field(default=None, repr=False)
    drawing: Part | None = None
    identifiers: Mapping[str, str] = field(default_factory=dict)
    paths: tuple[Path, ...] = field(default=(), repr=False)
    gaps: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_sizes(self.num_frames, len(self.transmitters), self.num_samples)
        if self.num_elements > MAX_ELEMENTS:
            raise InputError(f"{self.num_elements} elements is over the limit of {MAX_ELEMENTS}")
        check_sizes(1, math.prod(self._matrix_shape), self.num_samples)

    @property
    def _matrix_shape(self) -> tuple[int, int]:
        return self.num_elements, self.num_firings or self.num_elements

    @functools.cached_property
    def sha256(self) -> str | None:
        """Of its file, as `sha256sum` gives it; of several, that of their checksums' lines."""
        sums = [files.checksum(path) for path in self.paths]
        if len(sums) < 2:
            return next(iter(sums), None)
        return hashlib.sha256("".join(f"{each}\n" for each in sums).encode()).hexdigest()

    def setup(self, **region: Any) -> Setup:
        """The one that `reconstruct` would survey, with the pulse as it is measured.

        Args:
            **region: Those arguments of `reconstruct` from `x_range_mm` to `part`, such as
                `z_range_mm` and `pixel_mm`, and `calibration`.
        """
        # The survey stands above the readers.
        options = _runtime.load("inspection.settings").Settings.checked(**region)
        found: Setup = _runtime.load("inspection.survey.survey").survey(self, options).setup
        return found

    def part(self, frames: range) -> "Capture":
        positions = None if self.positions is None else self.positions[frames.start : frames.stop]
        return replace(
            self,
            num_frames=len(frames),
            read_traces=lambda frame: self.read_traces(frames[frame]),
            positions=positions,
            reopen=None,
        )

    def with_firings(self, count: int) -> "Capture":
        """As if only `count` evenly spaced ones of its firings had been recorded."""
        fired = np.unique(self.transmitters)
        if require_count("`keep_firings`", count) > len(fired):
            raise InputError(f"`keep_firings` is {count}, but the file holds only {len(fired)}")
        places = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
        chosen = fired[np.rint(places * (len(fired) - 1)).astype(int)]
        is_kept = np.isin(self.transmitters, chosen)
        if not self.num_firings:  # a half matrix holds half of a firing the other way round
            is_recorded = np.zeros(self._matrix_shape, bool)
            is_recorded[self.receivers, self.transmitters] = True
            is_only_way = ~is_recorded[self.transmitters, self.receivers]
            is_kept |= np.isin(self.receivers, chosen) & is_only_way
        warning = f"only {count} of the file's {len(fired)} firings are used"
        return replace(
            self,
            transmitters=self.transmitters[is_kept],
            receivers=self.receivers[is_kept],
            read_traces=lambda frame: self.read_traces(frame)[is_kept],
            warnings=(*self.warnings, *[warning] * (count < len(fired))),
        )

    def overridden(self, settings: Mapping[str, Any], origin: str) -> "Capture":
        """A copy in which `settings` replace the present ones. Dead elements add up."""
        settings = dict(settings)
        if "dead_elements" in settings:
            dead = sorted({*settings["dead_elements"], *self.settings.get("dead_elements", ())})
            if dead and dead[-1] > self.num_elements:
                raise InputError(f"dead element {dead[-1]} is not among 1 to {self.num_elements}")
            settings["dead_elements"] = dead
        if (angles := settings.get("plane_waves_deg")) and len(angles) != self.num_firings:
            held = f"{self.num_firings} firings" if self.num_firings else "single elements' firings"
            raise InputError(f"`plane_waves_deg` lists {len(angles)}, but the file holds {held}")
        replaced = geometry.HEIGHTS if settings.keys() & {*geometry.HEIGHTS} else ()
        kept = {key: value for key, value in self.settings.items() if key not in replaced}
        origins = {**self.origins, **dict.fromkeys(settings, origin)}
        return replace(self, settings={**kept, **settings}, origins=origins)

    def described_by_file(self, settings: Mapping[str, Any]) -> "Capture":
        """Take a file's settings. An absurd one counts as absent, so that a flag can supply it."""
        given = {key: value for key, value in settings.items() if value is not None}
        # Twelve digits drop the float noise that a change of unit leaves.
        given |= {key: round(float(given[key]), 12) for key in given if key not in geometry.LISTS}
        absurd = {key for key, value in given.items() if geometry.complaint(key, value)}
        ignored = [
            f"the file's {key} of {given[key]} is not plausible and was ignored" for key in absurd
        ]
        capture = replace(self, warnings=(*self.warnings, *sorted(ignored)))
        return capture.overridden({key: given[key] for key in given if key not in absurd}, "file")

    def fmc(self, frame: int = 0) -> np.ndarray:
        """One frame as float32 (time, receiver, transmitter or firing).

        A pair of elements recorded in one direction only is mirrored. One recorded in neither
        is zero, and a trace that never changes counts as not recorded.
        """
        shape = self._matrix_shape
        memory.require_memory(
            24 * math.prod(shape) * self.num_samples, "one frame", "export fewer samples per A-scan"
        )
        receivers, transmitters = np.indices(shape).reshape(2, -1)
        traces, is_live = self._read(frame)
        means = self._means(is_live, receivers, transmitters)
        direct, recorded = (means @ traces).reshape(*shape, -1), means.sum(1).reshape(*shape, 1) > 0
        if not self.num_firings:
            direct = np.where(recorded, direct, direct.swapaxes(0, 1))
        return np.ascontiguousarray(direct.transpose(2, 0, 1))

    def checksum(self, frame: int) -> int | None:
        """Of a frame's samples, their elements and its position; None if it cannot be read."""
        try:
            return self._checksum(frame, self._read(frame)[0])
        except InputError:
            return None

    def _checksum(self, frame: int, traces: np.ndarray) -> int:
        position = () if self.positions is None else self.positions[frame]
        labels = np.concatenate([self.transmitters, self.receivers, position]).astype("<f8")
        return zlib.crc32(traces.data, zlib.crc32(labels.tobytes()))

    def folded(
        self, frame: int, firings: np.ndarray, receivers: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """(pair, time): the mean of both directions of `fmc`, without making the full matrix; and
        the `checksum` of what was read."""
        traces, is_live = self._read(frame)
        means = self._means(is_live, receivers, firings)
        if not self.num_firings:
            means += self._means(is_live, firings, receivers)
            means = sparse.diags_array(1 / np.maximum(np.rint(means.sum(1)), 1)) @ means
        return means @ traces, self._checksum(frame, traces)

    def _means(
        self, is_live: np.ndarray, receivers: np.ndarray, transmitters: np.ndarray
    ) -> sparse.csr_array:
        """(pair, A-scan): the matrix that takes the mean of each given pair's live A-scans."""
        (rows, count), live = self._matrix_shape, np.flatnonzero(is_live)
        pairs = np.asarray(self.receivers, int)[live] * count + self.transmitters[live]
        weights = 1 / np.bincount(pairs)[pairs].astype(np.float32)
        means = sparse.csr_array((weights, (pairs, live)), shape=(rows * count, len(is_live)))
        return means[receivers * count + transmitters]

    def _read(self, frame: int) -> tuple[np.ndarray, np.ndarray]:
        """The (A-scan, time) samples, and whether each A-scan ever changes."""
        with reading(self.source):
            if not 0 <= frame < self.num_frames:
                raise InputError(f"there is no frame {frame}; frames count from 0")
            with np.errstate(over="ignore", invalid="ignore"):
                traces = np.ascontiguousarray(without_padding(self.read_traces(frame)), np.float32)
            highest, lowest = traces.max(axis=1), traces.min(axis=1)
            unusable = ~((highest < 1e30) & (lowest > -1e30))
            if unusable.any():
                raise InputError(
                    f"frame {frame} has NaN, infinite or absurd samples in {unusable.sum()} of "
                    f"{len(traces)} A-scans; export it again, or set those A-scans to zero"
                )
        return traces, highest > lowest

    def describe(self) -> dict[str, Any]:
        """What `bclista inspect` shows. A setting that nobody has given is None."""
        pairs = np.zeros(self._matrix_shape, bool)
        pairs[self.receivers, self.transmitters] = True
        if self.num_firings:
            matrix = f"{self.num_firings} firing{'s' * (self.num_firings > 1)} of several elements"
        else:
            matrix = "full" if pairs.all() else "half" if (pairs | pairs.T).all() else "subset"
        return {
            "source": self.source,
            "format": self.format,
            "num_elements": self.num_elements,
            "num_samples": self.num_samples,
            "num_frames": self.num_frames,
            "num_traces": len(self.transmitters),
            "matrix": matrix,
            **{key: self.settings.get(key) for key in geometry.KEYS},
            "obstacles": list(self.obstacles),
            "warnings": [*self.warnings, *self.gaps],
        }


def element_indices(numbers: np.ndarray, num_elements: int, name: str) -> np.ndarray:
    """From element numbers that count from 1, of any numeric type, to indices."""
    values = np.asarray(numbers, float).ravel()
    if not np.all((values >= 1) & (values <= num_elements) & (values == np.rint(values))):
        raise InputError(f"{name} must hold whole element numbers from 1 to {num_elements}")
    return values.astype(int) - 1


def without_padding(traces: np.ndarray) -> np.ndarray:
    """Unsigned (A-scan, time) samples rest at mid-scale, so zeros that pad them would be a step.

    Those become the A-scan's median. MATLAB often stores such counts as floats.
    """
    padded = np.flatnonzero((traces[:, 0] == 0) | (traces[:, -1] == 0))
    if not len(padded) or not traces.min() >= 0 or np.any(traces[padded] % 1):
        return traces
    traces = np.array(traces, np.float32)
    for trace in (traces[row] for row in padded):
        recorded = np.flatnonzero(trace)
        if len(recorded) >= MIN_SAMPLES:
            start, stop = recorded[0], recorded[-1] + 1
            trace[:start] = trace[stop:] = np.median(trace[start:stop])
    return traces
