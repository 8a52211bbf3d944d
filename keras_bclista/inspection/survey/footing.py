"""Refuses a stated part that the probe cannot stand on. Most are lengths in the wrong unit."""

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.inspection.settings import MM
from keras_bclista.physics.setup import Setup

_CHECK_UNITS = "flags and outline files take mm, and a Part takes m"
_MIN_THICKNESS_WAVELENGTHS = 0.25  # a thinner wall's echoes run into the surface's


def require_footing(setup: Setup) -> None:
    if not (part := setup.part):
        return
    left, right = part.span
    sizes = {"width": right - left}
    if part.outline:
        sizes["outline's length"] = np.ptp([x for x, _ in part.outline])
    for name, size in sizes.items():
        if size < setup.wavelength:
            raise InputError(
                f"the part's {name} is {size / MM:.3g} mm, which is under a wavelength; "
                f"{_CHECK_UNITS}"
            )
    thickness = float(setup.back_z(0) - setup.top_z(0))
    if thickness < _MIN_THICKNESS_WAVELENGTHS * setup.wavelength:
        raise InputError(f"the part is only {thickness / MM:.3g} mm thick; {_CHECK_UNITS}")
    x = setup.probe.element_x[setup.alive]
    slack = setup.probe.pitch / 2
    if not setup.medium.water_path and (x[0] < left - slack or x[-1] > right + slack):
        raise InputError(
            f"the probe cannot stand on the part: its elements reach from x = {x[0] / MM:.1f} to "
            f"{x[-1] / MM:.1f} mm, and the part from {left / MM:.3g} to {right / MM:.3g} mm; give "
            f"elements that overhang as `dead_elements`; {_CHECK_UNITS}"
        )


def require_region_in_part(setup: Setup) -> None:
    left, right = setup.part.span if setup.part else (-np.inf, np.inf)
    if setup.grid.x[-1] <= left or setup.grid.x[0] >= right:
        raise InputError(
            f"the region lies beside the part, which reaches from x = {left / MM:.3g} to "
            f"{right / MM:.3g} mm; check `x_range_mm`"
        )
