"""Checks that what a file holds is what a model can take.

Keras passes over stored layers that the receiving model lacks, so trained kernels could be lost
without a word.
"""

import contextlib
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import h5py
import keras
import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.layers.physics_weights import is_physics
from keras_bclista.physics.setup import Setup

CENSUS = "census"
_IN_OPERATOR = re.compile(r"(operator|layers/\w+_engine)/")


def num_learned(weights: Iterable[keras.Variable]) -> int:
    return sum(int(np.prod(weight.shape)) for weight in weights if not is_physics(weight))


def census(weights: list[keras.Variable], tied_to: Setup | None) -> np.ndarray:
    """How many values are saved, and a mark of the setup that they are only good for, if any."""
    fields = tied_to.model_dump_json(exclude_defaults=True) if tied_to else ""
    return np.array([num_learned(weights), zlib.crc32(fields.encode())], np.int64)


def require_same(stored: np.ndarray, own: np.ndarray) -> None:
    if stored[0] != own[0]:
        raise InputError(
            f"the file holds {stored[0]:,} learned values and this model {own[0]:,}; build it with "
            "the saved model's engine, num_layers, variant and train, such as its kernels"
        )
    if stored[1] != own[1]:
        raise InputError("the file's kernels or aggregator were learned for another setup")


def num_stored_in_operator(path: Path) -> int | None:
    """For files from before the census. None if this is no single file of Keras' own formats."""
    with contextlib.ExitStack() as stack:
        source: IO[bytes] | Path = path
        if zipfile.is_zipfile(path):
            source = stack.enter_context(zipfile.Path(path, "model.weights.h5").open("rb"))
        elif not h5py.is_hdf5(path):
            return None
        file, names = stack.enter_context(h5py.File(source)), list[str]()
        file.visit(names.append)
        return sum(getattr(file[name], "size", 0) for name in names if _IN_OPERATOR.match(name))
