"""Writes MFMC 2.0 files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from keras_bclista.physics.setup import Setup


def write_mfmc(
    path: Path, setup: Setup, frames: Iterable[np.ndarray], positions: np.ndarray
) -> None:
    """Write (time, receiver, transmitter) frames, taken at (frame, xyz) `positions`, one by one."""
    num_samples, count, _ = setup.fmc_shape
    with h5py.File(path, "w") as file:
        file.attrs.update(TYPE=np.bytes_("MFMC"), VERSION=np.bytes_("2.0.0"))
        probe = _new_group(file, "PROBE_1", "PROBE", CENTRE_FREQUENCY=setup.pulse.frequency)
        probe["ELEMENT_POSITION"] = np.outer(setup.probe.element_x, [1, 0, 0])
        probe["ELEMENT_MINOR"] = np.tile([(setup.probe.element_width or 0) / 2, 0, 0], (count, 1))
        probe["ELEMENT_MAJOR"] = np.tile([0, 10 * setup.probe.pitch, 0], (count, 1))
        probe["ELEMENT_SHAPE"] = np.ones(count, np.int32)  # rectangular
        probe["DEAD_ELEMENT"] = np.isin(range(count), setup.probe.dead_elements).astype(np.int32)
        sequence = _new_group(
            file,
            "SEQUENCE_1",
            "SEQUENCE",
            TIME_STEP=1 / setup.sampling.rate,
            START_TIME=setup.sampling.start_time,
            SPECIMEN_VELOCITY=[np.nan, setup.medium.velocity],
        )
        if setup.medium.water_path:
            probe.attrs["WEDGE_SURFACE_POINT"] = [0, 0, setup.medium.water_path]
            probe.attrs["WEDGE_SURFACE_NORMAL"] = [0.0, 0.0, 1.0]
            sequence.attrs["WEDGE_VELOCITY"] = [np.nan, setup.medium.couplant_velocity]

        laws = [_new_group(sequence, f"LAW_{index + 1}", "LAW") for index in range(count)]
        for index, law in enumerate(laws):
            law["PROBE"] = np.array([probe.ref], h5py.ref_dtype)
            law["ELEMENT"] = np.array([index + 1], np.int32)
        references = np.array([law.ref for law in laws], h5py.ref_dtype)
        sequence["TRANSMIT_LAW"] = np.repeat(references, count)
        sequence["RECEIVE_LAW"] = np.tile(references, count)
        sequence["PROBE_LIST"] = np.array([probe.ref], h5py.ref_dtype)
        sequence["PROBE_POSITION"] = positions[:, None].astype(float)
        sequence["PROBE_X_DIRECTION"] = np.tile([1.0, 0, 0], (len(positions), 1, 1))
        sequence["PROBE_Y_DIRECTION"] = np.tile([0, 1.0, 0], (len(positions), 1, 1))
        shape = (len(positions), count**2)
        placements = sequence.create_dataset("PROBE_PLACEMENT_INDEX", shape, np.int32)
        data = sequence.create_dataset("MFMC_DATA", (*shape, num_samples), np.float32)
        for index, fmc in enumerate(frames):
            placements[index] = index + 1
            data[index] = fmc.T.reshape(-1, num_samples)


def _new_group(parent: h5py.Group, name: str, kind: str, **attributes: Any) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs.update(TYPE=np.bytes_(kind), **attributes)
    return group
