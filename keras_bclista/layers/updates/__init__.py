"""What one layer of BC-LISTA does with the back-projected residual."""

from keras_bclista.layers.updates.base import Update
from keras_bclista.layers.updates.gated import GatedUpdate
from keras_bclista.layers.updates.neighbours import NeighboursUpdate
from keras_bclista.layers.updates.paper import PaperUpdate
from keras_bclista.layers.updates.plain import PlainUpdate
from keras_bclista.layers.updates.plus import PlusUpdate

VARIANTS: dict[str, type[Update]] = {
    "paper": PaperUpdate,
    "plus": PlusUpdate,
    "plain": PlainUpdate,
    "gated": GatedUpdate,
    "neighbours": NeighboursUpdate,
}
