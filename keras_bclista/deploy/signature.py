"""What an export takes and returns."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_bclista.errors import InputError
from keras_bclista.layers.base import SetupLayer, Tensor
from keras_bclista.layers.loops import unrolled_loops
from keras_bclista.models.base import SetupModel, marked
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.shapes import require_real
from keras_bclista.training.dataset import SyntheticDataset

Batch = dict[str, Tensor]
_INVENTED_NAME = re.compile(r"(keras_tensor|input_layer)(_\d+)?(clone)?")


class Signature:
    """Of any Keras model. Without `loops`, it takes one frame at a time.

    `trial` holds two frames of each input, on which the export is checked. The first input is the
    capture, if there is one.
    """

    def __init__(
        self,
        model: keras.Model,
        indications: bool = False,
        loops: bool = True,
        flaws: bool = False,
        example: Any = None,
    ) -> None:
        self.model, self.loops = model, loops
        self._own = own = model if isinstance(model, SetupModel) else None
        if indications and not (own and own.further_outputs):
            raise InputError("`indications` needs an Inspector; see build_inspector")
        if flaws and not (own and own.flaw_outputs):
            raise InputError("`flaws` needs an Inspector; see build_inspector")
        self.setup = next(reversed(list(_setups(model))), None)
        self._structure = self._example() if example is None else example
        self._names = self._named(self._structure, getattr(model, "inputs", None), "input")
        arrays = dict(
            zip(self._names, map(_two_frames, keras.tree.flatten(self._structure)), strict=True)
        )
        self.trial = {
            name: arrays[name]
            for name in sorted(arrays, key=lambda name: name not in ("fmc", "reflectivity"))
        }
        if own:  # the map is first, where a program that asks by position has always found it
            further = own.further_outputs * indications + own.flaw_outputs * flaws
            self.outputs = [own.output_name, *further]
        else:
            results = self._run({name: values[:1] for name, values in self.trial.items()})
            self._output_names = self._named(results, None, "output", taken=self._names)
            self.outputs = sorted(self._output_names, key=lambda name: name != "reflectivity")

    @property
    def inputs(self) -> dict[str, tf.TensorSpec]:
        batch = None if self.loops else 1
        return {
            name: tf.TensorSpec((batch, *values.shape[1:]), values.dtype, name)
            for name, values in self.trial.items()
        }

    def __call__(self, batch: Batch) -> Batch:
        with unrolled_loops(not self.loops):
            if self._own and len(batch) == 1:
                served = self._own.served(next(iter(batch.values())), self.outputs)
            elif self._own:
                served = {self._own.output_name: self._run(batch)}
            else:
                results = keras.tree.flatten(self._run(batch))
                served = {
                    name: marked(each, list(batch.values())) if each.dtype == "float32" else each
                    for name, each in zip(self._output_names, results, strict=True)
                }
        return {name: served[name] for name in self.outputs}

    def traced(self) -> Any:
        """A function of the inputs in their order."""
        return tf.function(
            lambda *values: self(dict(zip(self.inputs, values, strict=True))),
            input_signature=list(self.inputs.values()),
            autograph=False,
        )

    def _run(self, batch: Batch) -> Any:
        values = [tf.convert_to_tensor(batch[name]) for name in self._names]
        return self.model(keras.tree.pack_sequence_as(self._structure, values))

    def _example(self) -> Any:
        """Simulated where an input is a capture or a map, and otherwise random."""
        if self._own and (own := self._own.trial_batch()) is not None:
            return own
        if self._own:
            return self._drawn((None, *self._own.frame_shape(self._own.input_name)))
        if solver := getattr(self.model, "solver", None):
            return self._drawn((None, *solver.setup.fmc_shape))
        if not self.model.built or not getattr(self.model, "inputs", None):
            raise InputError(
                f"the shape of this {type(self.model).__name__}'s input is not known; give a batch "
                "of it as `example`"
            )
        inputs = (
            self.model.inputs[0] if isinstance(self.model, keras.Sequential) else self.model.input
        )
        return keras.tree.map_structure(lambda each: self._drawn(each.shape, each.dtype), inputs)

    def _drawn(self, shape: tuple[int | None, ...], dtype: str = "float32") -> np.ndarray:
        if None in shape[1:]:
            raise InputError(f"an export has one shape, and {shape} leaves it open; give `example`")
        if self.setup and (name := self._by_shape(shape)):
            fmc, maps = SyntheticDataset(self.setup, "paper", batch_size=2)[0]
            return np.asarray(fmc if name == "fmc" else maps)
        rng, size = np.random.default_rng(0), (2, *map(int, shape[1:]))  # type: ignore[arg-type]
        if self.setup and size[1:] == self.setup.fmc_shape[1:]:  # a mask
            return np.asarray(rng.random(size) < 0.75, dtype)
        return np.asarray(rng.random(size), dtype)

    def _by_shape(self, shape: Any) -> str | None:
        shapes = (
            {self.setup.map_shape: "reflectivity", self.setup.fmc_shape: "fmc"}
            if self.setup
            else {}
        )
        return shapes.get(tuple(shape[1:]))

    def _named(self, structure: Any, symbols: Any, otherwise: str, taken: Any = ()) -> list[str]:
        """For each tensor of a structure: its key, the name that it was given, or what it is."""
        flat = keras.tree.flatten(structure)
        if isinstance(structure, Mapping) and len(structure) == len(flat):
            keys = keras.tree.flatten({key: key for key in structure})
            return [f"{key}_{otherwise}" if key in taken else str(key) for key in keys]
        if self._own and len(flat) == 1:
            return [self._own.input_name]
        names: list[str] = []
        for index, tensor in enumerate(flat):
            given = symbols[index].name if symbols and len(symbols) == len(flat) else ""
            name = "" if _INVENTED_NAME.fullmatch(given) else given
            name = name or self._by_shape(tensor.shape) or ""
            if not name or name in (*names, *taken):
                name = otherwise if len(flat) == 1 else f"{otherwise}_{index}"
            names.append(name)
        return names


def _setups(layer: keras.layers.Layer) -> Iterator[Setup]:
    """Those of this package's layers and models within it, as they have been learned."""
    if isinstance(layer, SetupModel):
        yield layer.learned_setup()
    elif isinstance(layer, SetupLayer):
        yield layer.setup
    else:
        for inner in getattr(layer, "layers", ()):
            yield from _setups(inner)


def _two_frames(values: Any) -> np.ndarray:
    require_real(values, "example")
    values = np.asarray(values)
    if not values.ndim or not len(values):
        raise InputError("example must hold a batch of at least one frame")
    frames = values[[0, -1]]
    return frames.astype(np.float32)
