"""Joins the indications of one flaw."""

from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather


class Groups(NamedTuple):
    """(candidate,) each. A group's leader is its strongest indication."""

    leader: Tensor
    probability: Tensor  # of the group that it leads, or 0


def grouped(probability: Tensor, link: Tensor, amplitude: Tensor) -> Groups:
    """Each indication joins the stronger one that is likeliest the same flaw, if that is likelier
    than not. `link` is the (candidate, candidate) probability of that, given that both are real."""
    count = probability.shape[0]
    own = np.arange(count, dtype="int32")
    is_stronger = ops.cast(amplitude > amplitude[:, None], "float32")
    is_real_too = ops.minimum(2 * probability / (probability[:, None] + 1e-9), 1.0)
    leader = images.argmax(link * is_real_too * is_stronger + np.eye(count, dtype="float32") / 2)
    for _ in range(count.bit_length()):  # each step halves the way to the leader
        leader = gather(leader, leader)
    is_member = ops.cast(ops.equal(own[:, None], leader), "float32")
    return Groups(leader, ops.max(is_member * probability, axis=1))
