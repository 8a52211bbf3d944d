"""The region to image and its pixels, and whether the recording reaches them."""

import numpy as np

from keras_bclista import memory
from keras_bclista.errors import InputError
from keras_bclista.inspection.survey.choices import Notes, Options
from keras_bclista.inspection.survey.wall import Wall, deepest_recorded
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Grid, Setup

_MAX_PIXELS = 2_000_000
_PIXEL_WAVELENGTHS = 0.25


def choose_grid(
    setup: Setup, dead_zone: float, wall: Wall | None, options: Options, notes: Notes
) -> Grid:
    surface, deepest = setup.medium.water_path, deepest_recorded(setup)
    pixel = 1e-3 * options.pixel_mm if options.pixel_mm else _PIXEL_WAVELENGTHS * setup.wavelength
    if options.z_range_mm:
        top, bottom = 1e-3 * np.array(options.z_range_mm)
        if bottom <= surface + pixel:
            raise InputError(
                f"--z-range ends above the specimen, which starts at z = {1e3 * surface:g} mm"
            )
        top = top if top > surface + pixel / 10 else surface + pixel
    else:
        top = dead_zone
        bottom = min(wall.depth + 2 * setup.wavelength, deepest) if wall else deepest
        if bottom <= top:
            raise InputError(
                "the recording ends before any echo from the specimen could arrive; "
                "check --start-us, --sampling-mhz and --water-path-mm"
            )
    # Beyond the aperture, as far as about 15 degrees from its ends.
    half_width = setup.probe.aperture / 2 + max((bottom - surface) / 4, 2 * setup.wavelength)
    left, right = (
        1e-3 * np.array(options.x_range_mm) if options.x_range_mm else (-half_width, half_width)
    )
    grid = Grid.covering(setup.probe, (left, right), (top, bottom), pixel)
    if options.z_range_mm and top >= deepest:
        raise _out_of_reach(setup)
    if grid.num_x * grid.num_z > _MAX_PIXELS:
        raise InputError(
            f"the region has {grid.num_z:,} x {grid.num_x:,} pixels, over the memory limit of "
            f"{_MAX_PIXELS:,}; narrow --x-range and --z-range, or raise --pixel-mm"
        )
    delay_tables = 40 * setup.probe.num_elements * grid.num_x * grid.num_z
    memory.require_memory(delay_tables, "the region", "narrow --x-range and --z-range")
    chosen_depths = "dead zone to " + ("back wall" if wall else "end of recording")
    notes.record("x_range_mm", 1e3 * grid.x[[0, -1]], "flag" if options.x_range_mm else "aperture")
    notes.record(
        "z_range_mm", 1e3 * grid.z[[0, -1]], "flag" if options.z_range_mm else chosen_depths
    )
    notes.record(
        "pixel_mm",
        [1e3 * grid.x_step, 1e3 * grid.z_step],
        "flag" if options.pixel_mm else "wavelength",
    )
    return grid


def _out_of_reach(setup: Setup) -> InputError:
    deepest = deepest_recorded(setup)
    duration = setup.sampling.num_samples / setup.sampling.rate
    shallowest = max(deepest - duration * setup.medium.velocity / 2, 0)
    return InputError(
        f"the recording does not reach the region: it covers {1e3 * shallowest:.1f} to "
        f"{1e3 * deepest:.1f} mm under the array; change the ranges, or check --start-us"
    )


def check_region(setup: Setup, dead_zone: float, wall: Wall | None, notes: Notes) -> None:
    """Warn of each part of the region in which a flaw could go unseen."""
    coarse = setup.grid.replace(
        num_z=min(setup.grid.num_z, 64), z_step=setup.grid.z_step * max(setup.grid.num_z / 64, 1)
    )
    unheard = float(np.mean(rays.recorded_share(setup.replace(grid=coarse)) == 0))
    if unheard > 0.9:
        raise _out_of_reach(setup)
    if unheard > 0.02:
        notes.warnings.append(
            f"the recording does not reach {unheard:.0%} of the region; flaws there cannot show"
        )
    if setup.grid.z_start < dead_zone - setup.wavelength:
        notes.warnings.append(
            f"above z = {1e3 * dead_zone:.1f} mm the region is in the dead zone, and is unreliable"
        )
    z, medium = setup.grid.z, setup.medium
    if wall and z[-1] > wall.depth + 3 * setup.wavelength:
        notes.warnings.append(
            f"nothing behind the wall at z = {1e3 * wall.depth:.1f} mm is listed; "
            "if it is not the back wall, use --no-wall"
        )
    repeat = medium.water_path * (1 + medium.velocity / medium.couplant_velocity)
    if z[0] < repeat < min(z[-1], wall.depth if wall else np.inf):
        notes.warnings.append(
            f"the surface's second echo falls at z = {1e3 * repeat:.1f} mm, where flaws read low "
            "or are lost; use a longer water path"
        )
