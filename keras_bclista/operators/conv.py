"""The paper's engine."""

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.slice_conv import SliceConv1D, SliceConv1DTranspose
from keras_bclista.layers.slicing import AssembleCapture, SliceCapture
from keras_bclista.operators.base import Engine, Transposes
from keras_bclista.physics.setup import Setup


class ConvEngine(Engine):
    """One Conv1D per slice; one Conv1DTranspose per slice and a weighted sum back."""

    def __init__(self, setup: Setup, transposes: Transposes, with_forward: bool = True) -> None:
        super().__init__(setup, name="conv")
        self.cut = SliceCapture(setup, name="cut")
        self.assemble = AssembleCapture(setup, name="assemble")
        if with_forward:
            self.convolve = SliceConv1D(setup, transposes.learn_forward, name="convolve")
        self.transposes = [
            SliceConv1DTranspose(setup, transposes.learn_kernels, name=f"transpose_{index}")
            for index in range(transposes.count)
        ]
        self.aggregators = transposes.aggregators(setup)

    def forward(self, maps: Tensor) -> Tensor:
        return self.assemble(self.convolve(maps))

    def adjoint(self, fmc: Tensor, transpose: int = 0) -> Tensor:
        return self._from_slices(self.cut(fmc), transpose)

    def normal(self, maps: Tensor, transpose: int = 0) -> Tensor:
        if self.setup.pair_mask.all():
            return self._from_slices(self.convolve(maps), transpose)
        return self.adjoint(self.forward(maps), transpose)

    def _from_slices(self, slices: list[Tensor], transpose: int) -> Tensor:
        return self.aggregators[transpose](self.transposes[transpose](slices))
