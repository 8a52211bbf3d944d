import numpy as np
import pytest
from keras import ops
from specimens import SETUP

from keras_bclista.inspection.frame.kinds import Measured, Sizing, decide_kind
from keras_bclista.models.detector import KINDS


@pytest.mark.parametrize(
    ("proposed", "seen", "kind", "fit"),
    [
        ("point", {}, "point", Sizing.PEAK),
        ("point", {"is_hole": True, "is_pair": True}, "point", Sizing.HOLE),
        ("point", {"is_extended": True, "span": 1.4e-3}, "planar", Sizing.SPAN),
        ("point", {"is_on_gap": True, "wall_left": 0.05}, "wall_loss", Sizing.GAP),
        ("point", {"is_on_gap": True, "wall_left": 0.5}, "point", Sizing.PEAK),
        ("planar", {}, "point", Sizing.PEAK),
        ("planar", {"span": 2e-3, "is_pair": True}, "point", Sizing.PAIR),
        ("planar", {"span": 3e-3, "breaks": 3.0}, "planar_from_back", Sizing.SPAN),
        ("planar_from_top", {}, "planar_from_top", Sizing.FOOT_AND_TIP),
        ("wall_loss", {"is_on_gap": True, "wall_left": 0.5}, "wall_loss", Sizing.GAP),
        ("wall_loss", {}, "point", Sizing.PEAK),
        ("wall_loss", {"has_wall": False}, "wall_loss", Sizing.SPAN),
    ],
)
def test_the_measurements_decide_on_the_detectors_proposal(proposed, seen, kind, fit):
    values = dict.fromkeys(Measured._fields, False) | {"has_wall": True, "wall_left": 1.0}
    values |= {"proposed": np.float32(KINDS.index(proposed)), "breaks": 1.0}
    values |= {"span": 0.3e-3, "psf_width": 1e-3} | seen
    measured = Measured(**{name: ops.convert_to_tensor(each) for name, each in values.items()})
    assert tuple(map(int, decide_kind(SETUP, measured))) == (KINDS.index(kind), fit)
