"""One capture in every form that users have, written without the package's help."""

import h5py
import numpy as np
import scipy.io

PITCH, RATE, VELOCITY, START = 0.6e-3, 25e6, 5900.0, 1e-6
HALVES = np.random.default_rng(0).integers(-999, 999, (70, 7, 7), "int16")
FMC = HALVES + HALVES.swapaxes(1, 2)
FLAGS = {
    "pitch_mm": 0.6,
    "sampling_mhz": 25,
    "velocity": 5900,
    "start_us": 1,
    "frequency_mhz": 5,
    "element_width_mm": 0.5,
}


def centres(count):
    return np.outer((np.arange(count) - (count - 1) / 2) * PITCH, [1, 0, 0])


def pairs(count, half=False, shuffled=False):
    tx, rx = np.triu_indices(count, 0 if half else -count)
    order = np.random.default_rng(0).permutation(len(tx)) if shuffled else slice(None)
    return tx[order], rx[order]


def brain_struct(fmc, half=False, shuffled=False, positions=None, **extra):
    tx, rx = pairs(fmc.shape[1], half, shuffled)
    x, y, z = (centres(fmc.shape[1]) if positions is None else positions).T
    array = {
        "el_xc": x,
        "el_yc": y,
        "el_zc": z,
        "el_x1": x + 0.25e-3,
        "el_x2": x,
        "centre_freq": 5e6,
    }
    return {
        "time_data": fmc[:, rx, tx],
        "time": START + np.arange(len(fmc))[:, None] / RATE,
        "tx": (tx + 1).astype("uint8"),
        "rx": (rx + 1).astype("uint8"),
        "array": array,
        "material": {"vel_spherical_harmonic_coeffs": VELOCITY},
        **extra,
    }


def mat5(path, variables, compress=True):
    with open(path, "wb") as file:
        scipy.io.savemat(file, variables, do_compression=compress)


def mat73(path, variables):
    def store(group, name, value):
        if isinstance(value, dict):
            for key, item in value.items():
                store(group.require_group(name), key, item)
        elif np.asarray(value).dtype == object:
            cells = group.file.require_group("#refs#")
            references = [
                cells.create_dataset(f"{name}{n}", data=cell.T).ref for n, cell in enumerate(value)
            ]
            group[name] = np.array([references], h5py.ref_dtype)
            group[name].attrs["MATLAB_class"] = np.bytes_("cell")
        else:
            group[name] = np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as file:
        for key, item in variables.items():
            store(file, key, item)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def cell(fmc):
    cells = np.empty(fmc.shape[2], object)
    cells[:] = list(fmc.transpose(2, 0, 1))
    return cells


def mfmc(path, frames, half=False, shuffled=False, one_hot=False, edit=None):
    """Laid out unlike our own writer: other names, nested groups, indices stored as floats."""
    frames = np.array(frames, ndmin=4)
    count = frames.shape[2]
    tx, rx = pairs(count, half, shuffled)
    with h5py.File(path, "w") as file:
        probe, sequence = file.create_group("kit/array"), file.create_group("day 1/run")
        probe.attrs.update(TYPE="PROBE", CENTRE_FREQUENCY=[5e6])
        probe["ELEMENT_POSITION"] = centres(count)
        probe["ELEMENT_MAJOR"] = np.tile([0, 5e-3, 0], (count, 1))
        probe["ELEMENT_MINOR"] = np.tile([0.25e-3, 0, 0], (count, 1))
        sequence.attrs.update(
            TYPE=np.bytes_("SEQUENCE"),
            TIME_STEP=1 / RATE,
            START_TIME=[START],
            SPECIMEN_VELOCITY=[3200, VELOCITY],
        )
        file.create_group("unused").attrs["TYPE"] = "SEQUENCE"
        laws = [file.create_group(f"laws/{index}") for index in range(count)]
        for index, law in enumerate(laws):
            law.attrs["TYPE"] = "LAW"
            law["ELEMENT"] = np.arange(1.0, count + 1) if one_hot else [index + 1.0]
            law["PROBE"] = np.array([probe.ref] * len(law["ELEMENT"]), h5py.ref_dtype)
            if one_hot:
                law["WEIGHTING"] = np.eye(count)[index]
        for name, elements in [("TRANSMIT_LAW", tx), ("RECEIVE_LAW", rx)]:
            sequence[name] = np.array([laws[index].ref for index in elements], h5py.ref_dtype)
        sequence["MFMC_DATA"] = frames[:, :, rx, tx].swapaxes(1, 2)
        sequence["PROBE_LIST"] = np.array([probe.ref], h5py.ref_dtype)
        sequence["PROBE_PLACEMENT_INDEX"] = np.outer(
            np.arange(len(frames), 0, -1), np.ones(len(tx))
        )
        sequence["PROBE_POSITION"] = np.outer(np.arange(len(frames), 0, -1) - 1, [0, 2e-3, 0])[
            :, None
        ]
        if edit:
            edit(probe, sequence, laws)


def npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)


def npz(path, compress=True, **arrays):
    with open(path, "wb") as file:
        (np.savez_compressed if compress else np.savez)(file, **arrays)


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def stacked(fmc, **order):
    tx, rx = pairs(fmc.shape[1], **order)
    return {"ascans": fmc[:, rx, tx].T, "tx": tx + 1, "rx": rx + 1}


# Each writes an int16 (time, receiver, transmitter) capture. The first group holds its geometry.
DESCRIBED = {
    "brain full": lambda path, fmc: mat5(path, {"exp_data": brain_struct(fmc.astype(float))}),
    "brain half shuffled": lambda path, fmc: mat5(
        path, {"exp_data": brain_struct(fmc, True, True)}, False
    ),
    "brain old speed": lambda path, fmc: mat5(
        path, {"scan": brain_struct(fmc, material=0, ph_velocity=VELOCITY)}
    ),
    "brain descending": lambda path, fmc: mat5(
        path, {"exp_data": brain_struct(fmc, positions=-centres(fmc.shape[1]))}
    ),
    "brain 7.3 half": lambda path, fmc: mat73(path, {"exp_data": brain_struct(fmc, half=True)}),
    "mfmc big-endian": lambda path, fmc: mfmc(path, fmc.astype(">i2"), shuffled=True),
    "mfmc half one-hot": lambda path, fmc: mfmc(path, fmc.astype("f4"), half=True, one_hot=True),
}
PLAIN = {
    "npy": npy,
    "npy tx,rx,time": lambda path, fmc: npy(path, np.ascontiguousarray(fmc.T, ">f8")),
    "npy fortran": lambda path, fmc: npy(path, np.asfortranarray(fmc.swapaxes(0, 1))),
    "npy one frame": lambda path, fmc: npy(path, fmc[..., None]),
    "npy stacked half": lambda path, fmc: npy(path, stacked(fmc, half=True)["ascans"].T),
    "npz": lambda path, fmc: npz(path, data=fmc[None], rate=RATE, note="text"),
    "npz listed": lambda path, fmc: npz(path, False, **stacked(fmc, half=True, shuffled=True)),
    "mat": lambda path, fmc: mat5(path, {"y": fmc, "other": np.eye(20)}),
    "mat cell": lambda path, fmc: mat5(path, {"y": cell(fmc)}),
    "mat 7.3": lambda path, fmc: mat73(path, {"y": fmc.astype("f4")}),
    "mat 7.3 cell": lambda path, fmc: mat73(path, {"y": cell(fmc)}),
    "hdf5": lambda path, fmc: hdf5(path, **{"a/b": fmc.T}),
    "hdf5 stacked": lambda path, fmc: hdf5(path, y=stacked(fmc)["ascans"]),
}
FORMS = DESCRIBED | PLAIN
