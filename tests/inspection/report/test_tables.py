import pytest

from keras_bclista.inspection.report.tables import flaw_cells
from keras_bclista.inspection.scan.rows import Flaw


@pytest.mark.parametrize(
    ("kind", "length", "text"),
    [("point", 1.21, "<1.3"), ("point", 0.3, "<0.3"), ("planar", 1.21, "1.2")],
)
def test_only_an_upper_bound_is_rounded_up(kind, length, text):
    flaw = Flaw(1, kind, 0, 8, 8, length, 1, 0, 0, "L-L", 0, 0)
    assert flaw_cells([flaw], with_frames=False)["length"] == [text]
