"""Writes MFMC 2.0 files."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from keras_bclista.physics.parts import ELEMENT_FILL
from keras_bclista.physics.setup import Setup


class _GuardedFile(io.FileIO):
    """Keeps a failed write from HDF5, which would crash the process as it closes the file."""

    failure: OSError | None = None

    def write(self, buffer: Any, /) -> int:
        pending = memoryview(buffer).cast("B")
        size = len(pending)
        try:
            while pending and not self.failure:
                pending = pending[super().write(pending) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def write_mfmc(
    path: Path, setup: Setup, frames: Iterable[np.ndarray], positions: np.ndarray
) -> None:
    """Write (time, receiver, transmitter) frames, taken at (frame, xyz) `positions`, one by one."""
    num_samples, count, num_firings = setup.fmc_shape
    medium, array = setup.medium, setup.probe
    with _GuardedFile(path, "w+") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(TYPE=np.bytes_("MFMC"), VERSION=np.bytes_("2.0.0"))
        probe = _new_group(file, "PROBE_1", "PROBE", CENTRE_FREQUENCY=setup.pulse.frequency)
        probe["ELEMENT_POSITION"] = np.outer(array.along, [1, 0, 0])
        # The major axis crossed with the minor one points along the emission, +z.
        width = array.element_width or ELEMENT_FILL * array.pitch
        probe["ELEMENT_MINOR"] = np.tile([width / 2, 0, 0], (count, 1))
        probe["ELEMENT_MAJOR"] = np.tile([0, -10 * array.pitch, 0], (count, 1))
        probe["ELEMENT_SHAPE"] = np.ones(count, np.int32)  # rectangular
        probe["DEAD_ELEMENT"] = (~setup.alive).astype(np.int32)
        sequence = _new_group(
            file,
            "SEQUENCE_1",
            "SEQUENCE",
            TIME_STEP=1 / setup.sampling.rate,
            START_TIME=setup.sampling.start_time,
            SPECIMEN_VELOCITY=[medium.shear_velocity or np.nan, medium.velocity],
        )
        sine, cosine = np.sin(array.tilt), np.cos(array.tilt)
        if medium.water_path:
            probe.attrs["WEDGE_SURFACE_POINT"] = medium.water_path * np.array([-sine, 0, cosine])
            probe.attrs["WEDGE_SURFACE_NORMAL"] = [-sine, 0.0, cosine]
            sequence.attrs["WEDGE_VELOCITY"] = [np.nan, medium.couplant_velocity]

        def law(name: str, elements: np.ndarray, **fields: np.ndarray) -> Any:
            group = _new_group(sequence, name, "LAW")
            probes = np.array([probe.ref] * len(elements), h5py.ref_dtype)
            group.update(PROBE=probes, ELEMENT=(elements + 1).astype(np.int32), **fields)
            return group.ref

        single = [law(f"LAW_{index + 1}", np.array([index])) for index in range(count)]
        together = [
            law(
                f"FIRING_{n}",
                np.arange(count),
                DELAY=np.array(each.delays),
                WEIGHTING=np.array(each.weights),
            )
            for n, each in enumerate(setup.firings, 1)
        ]
        sequence["TRANSMIT_LAW"] = np.repeat(np.array(together or single, h5py.ref_dtype), count)
        sequence["RECEIVE_LAW"] = np.tile(np.array(single, h5py.ref_dtype), num_firings)
        sequence["PROBE_LIST"] = np.array([probe.ref], h5py.ref_dtype)

        def by_frame(name: str, shape: tuple[int, ...], dtype: type) -> h5py.Dataset:
            return sequence.create_dataset(
                name, (len(positions), *shape), dtype, maxshape=(None, *shape), chunks=(1, *shape)
            )

        by_frame("PROBE_POSITION", (1, 3), float)[:] = positions[:, None]
        by_frame("PROBE_X_DIRECTION", (1, 3), float)[:] = [cosine, 0, -sine]
        by_frame("PROBE_Y_DIRECTION", (1, 3), float)[:] = [0, 1, 0]
        placements = by_frame("PROBE_PLACEMENT_INDEX", (count * num_firings,), np.int32)
        data = by_frame("MFMC_DATA", (count * num_firings, num_samples), np.float32)
        for index, fmc in enumerate(frames):
            placements[index] = index + 1
            data[index] = fmc.T.reshape(-1, num_samples)
            if stream.failure:
                break
    if stream.failure:
        raise stream.failure


def _new_group(parent: h5py.Group, name: str, kind: str, **attributes: Any) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs.update(TYPE=np.bytes_(kind), **attributes)
    return group
