"""The corpus on disk: a file for each specimen, with its full matrix and its sound twin's."""

import contextlib
import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from keras_bclista import files, memory
from keras_bclista.errors import InputError
from keras_bclista.simulation.corpus.by_rays import simulate_by_rays
from keras_bclista.simulation.corpus.specimens import Specimen, draw_specimen
from keras_bclista.simulation.flaws import AnyFlaw
from keras_bclista.simulation.fullwave.solver import simulate_full_wave

_CELLS_PER_WAVELENGTH = 7  # of the shear wave: two thirds of the default's cost
_DIGITS = 6  # of a description; the last bits of a sine differ between machines
_BYTES_PER_SPECIMEN = 2e6  # on disk, on average
_BYTES_PER_WORKER = 0.4 * memory.GIB


class Simulated(NamedTuple):
    """(time, receiver, transmitter) each. `sound` is the same part and grain without flaws."""

    specimen: Specimen
    fmc: np.ndarray
    sound: np.ndarray


def default_folder() -> Path:
    return Path(
        os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "keras-bclista", "corpus"
    )


def held(folder: Path) -> list[int]:
    """The seeds that have a file."""
    return sorted(int(path.stem[-5:]) for path in folder.glob(f"specimen_{'[0-9]' * 5}.npz"))


def load(folder: Path, seed: int) -> Simulated:
    specimen = draw_specimen(seed)
    if not _is_stored(folder, specimen):
        raise InputError(
            f"{_path(folder, seed)} is missing or damaged; run bclista corpus --start {seed} "
            "--count 1"
        )
    with np.load(_path(folder, seed)) as stored:
        halves = stored["fmc"], stored.get("sound", stored["fmc"])
    first, second = np.triu_indices(specimen.setup.probe.num_elements)
    full = np.zeros((2, *specimen.setup.fmc_shape), np.float32)
    full[..., first, second] = full[..., second, first] = halves
    return Simulated(specimen, *full)


def build(
    folder: Path, seeds: Sequence[int], workers: int | None, progress: Callable[[int, int], None]
) -> int:
    """Simulates those that the folder lacks, and returns how many they were."""
    files.clear_staging(folder)
    absent = [seed for seed in seeds if not _path(folder, seed).exists()]
    files.require_space(folder, _BYTES_PER_SPECIMEN * len(absent))
    missing = [seed for seed in seeds if not _is_stored(folder, draw_specimen(seed))]
    with worker_pool(min(workers or os.cpu_count() or 1, len(missing) or 1)) as pool:
        running = as_completed([pool.submit(_simulate, folder, seed) for seed in missing])
        for done, future in enumerate(running, len(seeds) - len(missing) + 1):
            future.result()
            progress(done, len(seeds))
    return len(missing)


@contextlib.contextmanager
def worker_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    """Its workers end at once when the block is left, or when this process is killed."""
    memory.require_memory(_BYTES_PER_WORKER * workers, f"{workers} workers", "use fewer `workers`")
    context = multiprocessing.get_context("spawn")
    watched, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, _end_with, (watched,))
    try:
        yield pool
    except BrokenProcessPool:
        raise InputError(
            "a worker was killed, probably for lack of memory; run it again with fewer `workers`. "
            'In a script, call this under `if __name__ == "__main__":`'
        ) from None
    finally:
        held.close()
        pool.shutdown(cancel_futures=True)
        watched.close()


def _end_with(pipe: Connection) -> None:
    """In a worker: exits when the pipe's other end closes."""

    def watch() -> None:
        wait([pipe])
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _simulate(folder: Path, seed: int) -> None:
    specimen = draw_specimen(seed)
    first, second = np.triu_indices(specimen.setup.probe.num_elements)
    runs = {"fmc": specimen.flaws}
    if specimen.flaws:
        runs["sound"] = []
    with threadpool_limits(1):  # each core has a specimen of its own
        halves = {name: _capture(specimen, flaws)[:, first, second] for name, flaws in runs.items()}
    with files.new_file(_path(folder, seed)) as path:
        np.savez(path, allow_pickle=False, description=_description(specimen), **halves)


def _capture(specimen: Specimen, flaws: list[AnyFlaw]) -> np.ndarray:
    setup = specimen.setup
    if specimen.kind == "deep block":
        return simulate_by_rays(setup, specimen.thickness, flaws)
    return simulate_full_wave(
        setup,
        specimen.part,
        flaws,
        specimen.grain,
        cell_mm=1e3 * (setup.medium.speed("T") / setup.pulse.frequency) / _CELLS_PER_WAVELENGTH,
        x_range_mm=specimen.x_range_mm,
        probe_impedance=specimen.probe_impedance,
        threads=1,
    )


def _path(folder: Path, seed: int) -> Path:
    return folder / f"specimen_{seed:05}.npz"


def _description(specimen: Specimen) -> str:
    records = specimen.setup.to_stored(), specimen.part.model_dump(mode="json")
    text = json.dumps([*records, specimen.defects, specimen.grain, specimen.probe_impedance])
    return json.dumps(
        json.loads(text, parse_float=lambda each: float(f"{float(each):.{_DIGITS}g}"))
    )


def _is_stored(folder: Path, specimen: Specimen) -> bool:
    """A damaged file, or one from a release that drew another specimen, does not count."""
    try:
        with np.load(_path(folder, specimen.seed)) as stored:
            arrays = dict(stored)  # reading them checks their checksums
    except Exception:  # a parser fails on damaged input with any exception at all
        return False
    is_whole = arrays.keys() >= {"fmc", "description", *(["sound"] if specimen.flaws else [])}
    return is_whole and str(arrays["description"]) == _description(specimen)
