"""Learned subsampling, as the paper's authors went on to propose (arXiv 2402.19023)."""

from typing import Any

import keras
import numpy as np
from keras import ops

from keras_bclista.errors import InputError, require_count
from keras_bclista.layers.band import Band
from keras_bclista.layers.base import SetupLayer, Tensor
from keras_bclista.physics.parts import Firing
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.shapes import FMC_AXES, require_batch

_SCORE_SCALE = 5.0  # lets scores outgrow the noise in some hundred steps, at a solver's rate
_HEAD_START = 2.0  # in Gumbel noise's scale: about half of the first draws are the evenly spaced
_DEAD_SCORE = -1e4


@keras.saving.register_keras_serializable("keras_bclista")
class Subsample(SetupLayer):
    """Learns which transmitters, receivers and frequencies to keep. Put it before a solver.

    Each has a score. In training, each frame keeps the best after Gumbel noise is added, and the
    gradient passes straight through that choice. Otherwise the best are kept, which before any
    training are evenly spaced elements, and the strongest frequencies.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        transmitters: How many of them, or of the setup's firings, to keep. By default all.
        receivers: The same.
        frequencies: How many Fourier coefficients of each A-scan. The solver then needs
            `engine="spectral"`.
        seed: Of the noise.

    Input:
        (batch, time, receiver, transmitter or firing).

    Output:
        A solver's input: a dict of that `fmc`, its `mask`, and if need be a `frequency_mask`.
    """

    def __init__(
        self,
        setup: Setup,
        transmitters: int | None = None,
        receivers: int | None = None,
        frequencies: int | None = None,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(setup, **kwargs)
        self.transmitters = transmitters
        self.receivers = receivers
        self.frequencies = frequencies
        self.seed = seed
        self.generator = keras.random.SeedGenerator(seed)
        self._band = Band.of(setup).frequencies if frequencies else np.zeros(0)
        usable = {
            "transmitters": setup.pair_mask.any(axis=0),
            "receivers": setup.pair_mask.any(axis=1),
            "frequencies": self._band > 0,
        }
        self.scores = {}
        for name, is_usable in usable.items():
            if (count := getattr(self, name)) is None:
                continue
            if require_count(name, count) > is_usable.sum():
                raise InputError(f"{name} is {count}, but the setup has only {is_usable.sum()}")
            first = np.where(is_usable, 0.0, _DEAD_SCORE)
            if name == "frequencies":  # as likely as they are strong
                first += np.log(np.abs(setup.pulse.spectrum(self._band)) + 1e-30) / _SCORE_SCALE
            else:
                evenly = np.linspace(0, is_usable.sum() - 1, count).round().astype(int)
                first[np.flatnonzero(is_usable)[evenly]] += _HEAD_START / _SCORE_SCALE
            self.scores[name] = self.add_table(name, first - first.max(), learned=True)

    def call(self, fmc: Tensor, training: bool = False) -> dict[str, Tensor]:
        require_batch(fmc, "fmc", FMC_AXES, self.setup.fmc_shape)
        mask = ops.ones_like(fmc[:, 0])
        kept = {name: self._kept(name, mask[:, :1, 0], training) for name in self.scores}
        if "receivers" in kept:
            mask *= kept["receivers"][:, :, None]
        if "transmitters" in kept:
            mask *= kept["transmitters"][:, None]
        further = {"frequency_mask": kept["frequencies"]} if "frequencies" in kept else {}
        return {"fmc": fmc, "mask": mask, **further}

    def _kept(self, name: str, ones: Tensor, training: bool) -> Tensor:
        """(batch, candidate), from (batch, 1) `ones`."""
        scores, count = ones * (_SCORE_SCALE * self.scores[name]), getattr(self, name)
        if training:
            uniform = keras.random.uniform(ops.shape(scores), 1e-6, 1, "float32", self.generator)
            scores -= ops.log(-ops.log(uniform))
        best, places = ops.top_k(scores, count)
        kept = ops.sum(
            ops.cast(ops.equal(places[..., None], ops.arange(scores.shape[1])), "float32"), 1
        )
        if not training:
            return kept
        chance = ops.stop_gradient(ops.sigmoid(scores - best[:, -1:]))
        slope, change = chance * (1 - chance), scores - ops.stop_gradient(scores)
        # Adding a candidate gains more than dropping one loses, which would level all scores. So
        # the kept compete only with the kept, and the others among themselves.
        return kept + _contest(slope * kept, change) + _contest(slope * (1 - kept), change)

    def selected(self) -> dict[str, list[Any]]:
        """The `transmitters` and `receivers` that it keeps, counted from 0, and the `frequencies`
        in Hz."""
        found = {}
        for name, scores in self.scores.items():
            places = np.sort(np.argsort(-scores.numpy(), kind="stable")[: getattr(self, name)])
            found[name] = (self._band[places] if name == "frequencies" else places).tolist()
        return found

    def firings(self) -> tuple[Firing, ...]:
        """What to fire: the delay laws of the kept transmitters, for an instrument or a `Setup`."""
        probe = self.setup.probe
        every = self.setup.firings or [
            Firing.of_element(probe, at) for at in range(probe.num_elements)
        ]
        return tuple(every[at] for at in self.selected().get("transmitters", range(len(every))))

    def get_config(self) -> dict[str, Any]:
        names = ("transmitters", "receivers", "frequencies", "seed")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}


def _contest(slopes: Tensor, change: Tensor) -> Tensor:
    """(batch, candidate): how each one's chance follows its score's `change`, at a fixed total."""
    total = ops.sum(slopes, axis=1, keepdims=True) + 1e-12
    return slopes * (change - ops.sum(slopes * change, axis=1, keepdims=True) / total)
