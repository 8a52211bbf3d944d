"""The region to image and its pixels, and whether the recording reaches them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from keras_bclista import memory
from keras_bclista.errors import InputError
from keras_bclista.imaging.echoes import STEP_WAVELENGTHS, WALL_IMAGE_WAVELENGTHS
from keras_bclista.inspection.frame.surveyed import WallSearch
from keras_bclista.inspection.settings import MM, Range, Settings
from keras_bclista.inspection.survey.walls import Reading, stated_depths
from keras_bclista.physics import beam, rays
from keras_bclista.physics.fermat import FLATTEST_SLOPE
from keras_bclista.physics.outline import Part
from keras_bclista.physics.parts import Grid
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import paths

_MAX_PIXELS = 2_000_000
_MAX_RAYS = 40e6  # from each element to each pixel: about 6 GiB while they are traced
_SHORT_OF_THE_SECOND_ECHO = 1.8  # of the wall's depth
_FAIR_FRACTION = 0.5  # of the depths that the best column sees


def choose_grid(
    setup: Setup,
    dead_zone: float,
    search: WallSearch,
    readings: Sequence[Reading],
    options: Settings,
) -> Grid:
    surface = float(setup.top_z(0))
    pixel = options.pixel or STEP_WAVELENGTHS * setup.wavelength
    deepest = rays.deepest_recorded(setup)
    name = "depth" if options.depth_range else "z"
    asked = options.depth_range and (
        surface + options.depth_range[0],
        surface + options.depth_range[1],
    )
    if asked := asked or options.z_range:
        top, bottom = asked
        if bottom <= surface + pixel:
            raise InputError(
                f"`{name}_range_mm` ends above the specimen, which is at z = {surface / MM:g} mm"
            )
        if top >= deepest:
            raise _out_of_reach(setup)
        top = top if top > surface + pixel / 10 else surface + pixel
    else:
        top = dead_zone
        bottom = min(_deepest_of_interest(setup, readings, options), deepest)
        if any(min(map(len, paths(view))) > 1 for view in setup.views):
            # A skip meets the top surface from below, where a crack makes a corner too.
            top = max(surface - WALL_IMAGE_WAVELENGTHS * setup.wavelength, pixel)
        if bottom <= top:
            raise InputError(
                "the recording ends before any echo from the specimen could arrive; "
                "check `start_us`, `sampling_mhz` and `water_path_mm`"
            )
    if setup.is_angled:
        across, reached = _reached(setup, top, bottom)
        bottom = bottom if asked or setup.is_curved else reached
    else:
        # Beyond the aperture, as far as about 15 degrees from its ends, and around a tilted beam.
        margin = max((bottom - surface) / 4, 2 * setup.wavelength)
        aside = float(beam.axis(setup, bottom))
        (left, right) = setup.live_span
        across = min(aside, 0) + left - margin, max(aside, 0) + right + margin
    across = options.x_range or across
    x_pixel = pixel
    if not (setup.is_convolution or setup.is_angled):
        # A field too large for its rays is so deep that little is heard beside the array, and
        # that a point images wide.
        def is_large() -> bool:
            return bool(
                setup.probe.num_elements * np.ptp(across) * (bottom - top) / pixel**2 > _MAX_RAYS
            )

        across = options.x_range or (tuple(setup.live_span) if is_large() else across)
        x_pixel = options.pixel or pixel * (1 + 0.75 * is_large())  # the widest that presets know
    if setup.part and not options.z_range:
        top, bottom = _around_outline(setup, search, across, top, bottom, bool(asked))
    if setup.is_convolution:
        grid = Grid.covering(setup.probe, across, (top, bottom), pixel)
    else:
        grid = _covering(across, (top, bottom), x_pixel, pixel)
    remedy = "narrow `x_range_mm` and `z_range_mm`, or raise `pixel_mm`"
    if len(setup.views) * grid.num_x * grid.num_z > _MAX_PIXELS:
        views = f" in {len(setup.views)} views" * (len(setup.views) > 1)
        raise InputError(
            f"the region has {grid.num_z:,} x {grid.num_x:,} pixels{views}, over the memory limit "
            f"of {_MAX_PIXELS:,}; {remedy}"
        )
    per_ray = 40 if setup.is_convolution else 150 * len(setup.views)
    rays_bytes = per_ray * setup.probe.num_elements * grid.num_x * grid.num_z
    memory.require_memory(rays_bytes, "the region", remedy)
    return grid


def _around_outline(
    setup: Setup, search: WallSearch, across: Range, top: float, bottom: float, is_asked: bool
) -> Range:
    """From the z range at x = 0 to the one that holds those depths all the way `across`."""
    x = np.linspace(*across, 65)
    relief = setup.top_z(x) - setup.top_z(0)
    sag = search.wall.replace(depth=0, slope=0).depth_at(x) if search.wall else setup.back_z(x)
    if not search.wall:
        sag = sag - setup.back_z(0) if np.isfinite(sag).all() else 0 * x
    lowest = bottom + (relief if is_asked else sag).max(initial=0)
    return max(top + relief.min(initial=0), setup.wavelength / 4), lowest


def _covering(across: Range, down: Range, x_step: float, z_step: float) -> Grid:
    num_x, num_z = (
        math.ceil((end - start) / step - 1e-6) + 1
        for (start, end), step in [(across, x_step), (down, z_step)]
    )
    return Grid(
        x_start=across[0], x_step=x_step, num_x=num_x, z_start=down[0], z_step=z_step, num_z=num_z
    )


def _reached(setup: Setup, top: float, bottom: float) -> tuple[Range, float]:
    """The x range in which some view sees a fair fraction of the depths, and the deepest z seen."""
    legs = max(len(path) for view in setup.views for path in paths(view))
    depth = max(bottom - setup.medium.water_path, setup.medium.thickness or 0)
    reach = setup.probe.aperture + 2 * setup.medium.water_path + FLATTEST_SLOPE * legs * depth
    left, right = np.clip([-reach, reach], *(setup.part or Part()).traced_span(of_back=True))
    x = np.linspace(left, right, 257)
    relief = setup.top_z(x) - setup.top_z(0)
    step = (bottom - top) / 23
    z = np.arange(top, bottom + relief.max(initial=0) + step / 2, step)
    rough = Grid(
        x_start=x[0],
        x_step=x[1] - x[0],
        num_x=len(x),
        z_start=top,
        z_step=z[1] - z[0],
        num_z=len(z),
    )
    seen = beam.visibility(setup.replace(grid=rough)) >= 1
    if setup.is_curved:
        seen &= (z[:, None] >= top + relief) & (z[:, None] <= bottom + relief)
    if not seen.any():
        raise _out_of_reach(setup)
    fractions = seen.mean(axis=1).max(axis=0)
    columns = x[fractions >= _FAIR_FRACTION * fractions.max()]
    deepest = z[seen.any(axis=(0, 2))][-1] + rough.z_step
    return (columns[0] - rough.x_step, columns[-1] + rough.x_step), min(deepest, bottom)


def _deepest_of_interest(setup: Setup, readings: Sequence[Reading], options: Settings) -> float:
    """Below the deepest wall that a frame has heard, and the thickest that is stated."""
    surface = float(setup.top_z(0))
    margin = WALL_IMAGE_WAVELENGTHS * setup.wavelength  # else a corner piles up on the edge
    depths = [
        surface + _SHORT_OF_THE_SECOND_ECHO * (wall.depth - surface)
        if open_side
        else wall.depth + abs(wall.slope) * setup.probe.aperture + margin
        for wall, _, open_side in readings
        if wall
    ]
    if stated := stated_depths(options, surface):
        depths.append(stated[1] + margin)
    known = setup.medium.thickness or float(setup.back_z(0)) - surface
    return max(depths, default=surface + known + margin)


def _out_of_reach(setup: Setup) -> InputError:
    deepest = rays.deepest_recorded(setup)
    duration = setup.sampling.num_samples / setup.sampling.rate
    shallowest = max(deepest - duration * setup.medium.velocity / 2, 0)
    return InputError(
        f"the recording does not reach the region: it covers {shallowest / MM:.1f} to "
        f"{deepest / MM:.1f} mm under the array; change the ranges, or check `start_us`"
    )


def blind_spots(
    setup: Setup,
    dead_zone: float,
    search: WallSearch,
    readings: Sequence[Reading],
    options: Settings,
) -> Iterator[str]:
    """A warning for each part of the region in which a flaw could go unseen."""
    grid = setup.grid
    medium = setup.medium
    wall = search.wall
    heard = rays.recorded_fraction(setup).reshape(len(setup.views), -1)
    unheard = float(np.mean(heard.max(axis=0) == 0))
    if unheard > 0.9:
        raise _out_of_reach(setup)
    # The corners of a region that we chose are not something that the user expects to see.
    if unheard > 0.02 and (options.x_range or options.z_range or options.depth_range):
        yield f"the recording does not reach {unheard:.0%} of the region; flaws there cannot show"
    if setup.is_angled and not medium.thickness:
        yield (
            "without `thickness_mm` nothing is imaged after a skip, and whatever shows deeper than "
            "the wall is a mirror image"
        )
    if grid.z_start < dead_zone - setup.wavelength and not (setup.is_angled or setup.is_curved):
        yield f"above {_depth(setup, dead_zone)} the region is in the dead zone, and is unreliable"
    if wall and any(each.open_side for each in readings):
        yield (
            f"the wall at {_depth(setup, wall.depth)} lies under only part of the array, "
            "so imaging went on below it"
        )
    elif (
        wall
        and (options.z_range or options.depth_range)
        and grid.z[-1] > _deepest_of_interest(setup, readings, options) + setup.wavelength
    ):
        yield (
            f"nothing behind the wall at {_depth(setup, wall.depth)} is listed; "
            "if it is not the back wall, use `find_wall=False`"
        )
    repeat = medium.water_path * (1 + medium.velocity / medium.couplant_velocity)
    if not setup.probe.tilt and grid.z_start < repeat < min(
        grid.z[-1], wall.depth if wall else np.inf
    ):
        yield (
            f"the surface's second echo falls at {_depth(setup, repeat)}, where flaws read low "
            "or are lost; use a longer water path"
        )


def _depth(setup: Setup, z: float) -> str:
    return f"depth {setup.depth(z) / MM:z.1f} mm"
