"""The region to image and its pixels, and whether the recording reaches them."""

from collections.abc import Iterator

import numpy as np

from keras_bclista import memory
from keras_bclista.errors import InputError
from keras_bclista.inspection.survey.options import MM, Options
from keras_bclista.inspection.survey.wall import WallSearch
from keras_bclista.physics import rays
from keras_bclista.physics.parts import Grid
from keras_bclista.physics.setup import Setup

_MAX_PIXELS = 2_000_000
_PIXEL_WAVELENGTHS = 0.25
_BEHIND_WALL_WAVELENGTHS = 2
_SHORT_OF_THE_SECOND_ECHO = 1.8


def choose_grid(setup: Setup, dead_zone: float, search: WallSearch, options: Options) -> Grid:
    surface, deepest = setup.medium.water_path, rays.deepest_recorded(setup)
    pixel = options.pixel or _PIXEL_WAVELENGTHS * setup.wavelength
    if options.z_range:
        top, bottom = options.z_range
        if bottom <= surface + pixel:
            raise InputError(
                f"`z_range_mm` ends above the specimen, which starts at z = {surface / MM:g} mm"
            )
        if top >= deepest:
            raise _out_of_reach(setup)
        top = top if top > surface + pixel / 10 else surface + pixel
    else:
        top, bottom = dead_zone, min(_deepest_of_interest(setup, search), deepest)
        if bottom <= top:
            raise InputError(
                "the recording ends before any echo from the specimen could arrive; "
                "check `start_us`, `sampling_mhz` and `water_path_mm`"
            )
    # Beyond the aperture, as far as about 15 degrees from its ends.
    half_width = setup.probe.aperture / 2 + max((bottom - surface) / 4, 2 * setup.wavelength)
    across = options.x_range or (-half_width, half_width)
    grid = Grid.covering(setup.probe, across, (top, bottom), pixel)
    remedy = "narrow `x_range_mm` and `z_range_mm`, or raise `pixel_mm`"
    if grid.num_x * grid.num_z > _MAX_PIXELS:
        raise InputError(
            f"the region has {grid.num_z:,} x {grid.num_x:,} pixels, over the memory limit of "
            f"{_MAX_PIXELS:,}; {remedy}"
        )
    delay_tables = 40 * setup.probe.num_elements * grid.num_x * grid.num_z
    memory.require_memory(delay_tables, "the region", remedy)
    return grid


def _deepest_of_interest(setup: Setup, search: WallSearch) -> float:
    wall, surface = search.wall, setup.medium.water_path
    if not wall:
        return np.inf
    if search.open_side:
        return surface + _SHORT_OF_THE_SECOND_ECHO * (wall.depth - surface)
    deep_end = abs(wall.slope) * setup.probe.aperture
    return wall.depth + deep_end + _BEHIND_WALL_WAVELENGTHS * setup.wavelength


def _out_of_reach(setup: Setup) -> InputError:
    deepest = rays.deepest_recorded(setup)
    duration = setup.sampling.num_samples / setup.sampling.rate
    shallowest = max(deepest - duration * setup.medium.velocity / 2, 0)
    return InputError(
        f"the recording does not reach the region: it covers {shallowest / MM:.1f} to "
        f"{deepest / MM:.1f} mm under the array; change the ranges, or check `start_us`"
    )


def blind_spots(
    setup: Setup, dead_zone: float, search: WallSearch, options: Options
) -> Iterator[str]:
    """A warning for each part of the region in which a flaw could go unseen."""
    grid, medium, wall = setup.grid, setup.medium, search.wall
    coarse = grid.replace(num_z=min(grid.num_z, 64), z_step=grid.z_step * max(grid.num_z / 64, 1))
    unheard = float(np.mean(rays.recorded_share(setup.replace(grid=coarse)) == 0))
    if unheard > 0.9:
        raise _out_of_reach(setup)
    # The corners of a region that we chose are not something that the user expects to see.
    if unheard > 0.02 and (options.x_range or options.z_range):
        yield f"the recording does not reach {unheard:.0%} of the region; flaws there cannot show"
    if grid.z_start < dead_zone - setup.wavelength:
        yield f"above z = {dead_zone / MM:.1f} mm the region is in the dead zone, and is unreliable"
    if search.doubted:
        yield (
            f"the flat echo at z = {search.doubted.depth / MM:.1f} mm may be a wall, a ply or a "
            "lamination, so imaging went on below it; if it is the wall, give `thickness_mm`"
        )
    if wall and search.open_side:
        yield (
            f"the wall at z = {wall.depth / MM:.1f} mm lies under only part of the array, "
            "so imaging went on below it"
        )
    elif wall and grid.z[-1] > _deepest_of_interest(setup, search) + setup.wavelength:
        yield (
            f"nothing behind the wall at z = {wall.depth / MM:.1f} mm is listed; "
            "if it is not the back wall, use `find_wall=False`"
        )
    repeat = medium.water_path * (1 + medium.velocity / medium.couplant_velocity)
    if grid.z_start < repeat < min(grid.z[-1], wall.depth if wall else np.inf):
        yield (
            f"the surface's second echo falls at z = {repeat / MM:.1f} mm, where flaws read low "
            "or are lost; use a longer water path"
        )
