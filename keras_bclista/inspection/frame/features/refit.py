"""What is left of an indication once all are fitted together. A satellite's echo is nearly that of
its reflector, so it adds little to the fit, however bright the image is under it."""

from keras import ops

from keras_bclista.inspection.frame.features.candidates import Candidates, Features, log_ratio
from keras_bclista.inspection.frame.joint_fit import RIDGE, JointFit
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import product


def of_joint_fit(at: Candidates, fit: JointFit, clutter: Tensor) -> tuple[Features, Features]:
    """Of each candidate, and of each pair. `clutter` is the rms level around each."""
    amplitudes = fit.amplitudes(at.is_used)
    refitted = images.magnitude(amplitudes) + 1e-20
    correlation = fit.gram.magnitude()
    is_stronger = at.is_used * ops.cast(refitted > refitted[:, None], "float32")
    shared = ops.max(ops.square(correlation) * is_stronger, axis=1)
    added = refitted * ops.sqrt(ops.relu(1 - shared) + RIDGE)
    phase = amplitudes / refitted[:, None]
    of_each = {
        "refitted": log_ratio(refitted, at.amplitude),
        "shared_with_stronger": shared,
        "added_over_clutter": ops.minimum(log_ratio(added, clutter), 2),
        "added_of_strongest": log_ratio(added, ops.max(added)),
    }
    of_pairs = {
        "correlation": correlation,
        "refitted_level": log_ratio(refitted, added[:, None]),
        "refitted_phase_cosine": product(phase, phase, transpose_b=True),
    }
    return of_each, of_pairs
