"""Sparse ultrasonic array imaging with BC-FISTA and BC-LISTA.

Names load on first use, so that reading a file or asking for help does not start TensorFlow.
"""

from typing import TYPE_CHECKING, Any

from keras_bclista import _runtime

if TYPE_CHECKING:
    from keras_bclista import layers
    from keras_bclista.calibration.calibrate import calibrate
    from keras_bclista.datasets.corpus import CorpusDataset
    from keras_bclista.datasets.mixed import MixedDataset
    from keras_bclista.deploy.export import export_model
    from keras_bclista.detector.own_part import examples_from_sound, fine_tune_detector
    from keras_bclista.detector.training import train_detector
    from keras_bclista.errors import InputError
    from keras_bclista.imaging.tfm import TFM
    from keras_bclista.inspection.frame.model import Inspector
    from keras_bclista.inspection.pipeline import build_inspector, reconstruct
    from keras_bclista.inspection.report.result import Result
    from keras_bclista.io.capture import Capture
    from keras_bclista.io.read import read_capture
    from keras_bclista.layers.updates.base import Update
    from keras_bclista.models.bcfista import BCFISTA
    from keras_bclista.models.bclista import BCLISTA
    from keras_bclista.models.detector import FlawDetector
    from keras_bclista.models.linear import linear_operator, lipschitz
    from keras_bclista.models.operators import AdjointModel, ForwardModel
    from keras_bclista.physics.outline import Part, Weld
    from keras_bclista.physics.parts import Firing, Grid, Medium, Probe, Sampling
    from keras_bclista.physics.pulse import Pulse
    from keras_bclista.physics.setup import Setup
    from keras_bclista.physics.simulation import simulate
    from keras_bclista.physics.storage import storage_bytes
    from keras_bclista.simulation.flaws import Crack, Grain, Hole, Loss, pore_cluster
    from keras_bclista.simulation.fullwave.solver import simulate_full_wave
    from keras_bclista.training.dataset import SyntheticDataset
    from keras_bclista.training.losses import NMSE, FlawLoss, NMSELoss
    from keras_bclista.training.multi_setup import MultiSetup
    from keras_bclista.training.self_supervised import SelfSupervised
    from keras_bclista.training.trainer import Plan, train
    from keras_bclista.zoo.presets import from_preset, save_preset
    from keras_bclista.zoo.records import list_presets

__version__ = "0.2.0"

__all__ = [
    "BCFISTA",
    "BCLISTA",
    "NMSE",
    "TFM",
    "AdjointModel",
    "Capture",
    "CorpusDataset",
    "Crack",
    "Firing",
    "FlawDetector",
    "FlawLoss",
    "ForwardModel",
    "Grain",
    "Grid",
    "Hole",
    "InputError",
    "Inspector",
    "Loss",
    "Medium",
    "MixedDataset",
    "MultiSetup",
    "NMSELoss",
    "Part",
    "Plan",
    "Probe",
    "Pulse",
    "Result",
    "Sampling",
    "SelfSupervised",
    "Setup",
    "SyntheticDataset",
    "Update",
    "Weld",
    "build_inspector",
    "calibrate",
    "examples_from_sound",
    "export_model",
    "fine_tune_detector",
    "from_preset",
    "layers",
    "linear_operator",
    "lipschitz",
    "list_presets",
    "pore_cluster",
    "read_capture",
    "reconstruct",
    "save_preset",
    "simulate",
    "simulate_full_wave",
    "storage_bytes",
    "train",
    "train_detector",
]

_PLAIN_MODULES = {
    "errors": ["InputError"],
    "calibration.calibrate": ["calibrate"],
    "models.linear": ["linear_operator", "lipschitz"],
    "datasets.corpus": ["CorpusDataset"],
    "datasets.mixed": ["MixedDataset"],
    "detector.own_part": ["examples_from_sound", "fine_tune_detector"],
    "detector.training": ["train_detector"],
    "training.trainer": ["Plan", "train"],
    "physics.pulse": ["Pulse"],
    "physics.parts": ["Firing", "Grid", "Medium", "Probe", "Sampling"],
    "physics.setup": ["Setup"],
    "physics.simulation": ["simulate"],
    "physics.storage": ["storage_bytes"],
    "physics.outline": ["Part", "Weld"],
    "simulation.flaws": ["Crack", "Grain", "Hole", "Loss", "pore_cluster"],
    "simulation.fullwave.solver": ["simulate_full_wave"],
    "imaging.tfm": ["TFM"],
    "io.capture": ["Capture"],
    "io.read": ["read_capture"],
    "training.dataset": ["SyntheticDataset"],
    "layers.updates.base": ["Update"],
    "deploy.export": ["export_model"],
    "zoo.presets": ["from_preset", "save_preset"],
    "zoo.records": ["list_presets"],
    "inspection.pipeline": ["build_inspector", "reconstruct"],
    "inspection.report.result": ["Result"],
}
_SERIALIZABLE_MODULES = {
    "layers.slicing": ["AssembleCapture", "SliceCapture"],
    "layers.slice_conv": ["SliceConv1D", "SliceConv1DTranspose"],
    "layers.threshold": ["SoftThreshold"],
    "layers.weighted_sum": ["WeightedSum"],
    "layers.ista_step": ["ISTAStep"],
    "layers.subsample": ["Subsample"],
    "inspection.condition": ["Condition"],
    "training.self_supervised": ["SelfSupervised"],
    "training.multi_setup": ["MultiSetup"],
    "models.operators": ["AdjointModel", "ForwardModel"],
    "models.bcfista": ["BCFISTA"],
    "models.bclista": ["BCLISTA"],
    "models.detector": ["FlawDetector"],
    "inspection.frame.model": ["Inspector"],
    "training.losses": ["NMSE", "FlawLoss", "NMSELoss"],
}


def __getattr__(name: str) -> Any:
    if name == "layers":
        return _runtime.load(name)
    for module, names in (_PLAIN_MODULES | _SERIALIZABLE_MODULES).items():
        if name in names and name in __all__:
            return getattr(_runtime.load(module), name)
    raise AttributeError(f"module 'keras_bclista' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_runtime.set_defaults()
_runtime.register_with_keras(_SERIALIZABLE_MODULES)
