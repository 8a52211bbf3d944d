"""The part on the grid of `stepping`.

Each stress node's stiffness is weighted by how much of its cell is metal, and each velocity node's
mass is a mean of its four neighbours' fractions. So a curved surface has no steps, and no cut cell
shortens the stable time step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from keras_bclista import memory
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.flaws import AnyFlaw, Grain
from keras_bclista.simulation.fullwave import shapes, stepping

# In cells, from a row of shear nodes into the metal. At 8 cells to a wavelength a Rayleigh wave's
# group velocity is then right to 1 %; on other level surfaces it is off by -10 to +5 %.
SURFACE_OFFSET = 0.3
# The sides absorb by plain damping. It must set in gently, or a wave that grazes it comes back by
# way of the back wall. A perfectly matched layer is thinner, but amplifies backward plate waves.
_LAYER_WAVELENGTHS = 4.5  # longitudinal ones
_LAYER_NEPERS = 3.2  # each way, so that 55 dB less comes back
_OF_THE_STABLE_STEP = 0.99
# Added to 1/24 for each (radian of a shear wave per cell) squared. It halves the error of the
# group velocity at the pulse's frequency, and vanishes with the cell.
_EXTRA_CURVATURE = 0.005
_MAX_GRAIN_DEVIATIONS = 2.0  # the stiffest grain sets the time step
_MIN_FRACTION = 1e-3  # less metal than this is none
_BYTES_PER_CELL = 1000
_NEPERS_PER_DB = math.log(10) / 20


class Window(NamedTuple):
    """The part of the cross-section that is simulated. Its sides absorb, and nothing from
    below `deepest` could be back in time."""

    left: float
    right: float
    deepest: float


class Ports(NamedTuple):
    """(port,) each: the velocity nodes on which a pressure on the top surface acts."""

    node: np.ndarray  # the index into the flat (cell, field) state, rising
    weight: np.ndarray  # the force of a unit pressure, in cells
    point: np.ndarray  # the nearest of the surface, as x + 1j depth
    normal: np.ndarray  # into the part

    @property
    def is_upright(self) -> np.ndarray:
        return np.asarray(self.node % stepping.NUM_FIELDS == stepping.VZ)

    @property
    def area(self) -> np.ndarray:
        """The length of surface that each stands for, in cells."""
        return np.asarray(
            self.weight * np.where(self.is_upright, self.normal.imag, self.normal.real)
        )


@dataclass(frozen=True, eq=False)
class Mesh:
    cell: float  # m
    step: float  # s
    coefficients: np.ndarray  # (x, z, coefficient)
    ports: Ports


def build_mesh(
    setup: Setup,
    part: Part,
    flaws: Sequence[AnyFlaw],
    grain: Grain | None,
    window: Window,
    cell: float,
    footprint: tuple[float, float],
    impedance: float,
) -> Mesh:
    """Within the `footprint` the surface bears on an `impedance`, as a fraction of the metal's."""
    medium = setup.medium
    layer = _LAYER_WAVELENGTHS * medium.velocity / setup.pulse.frequency
    corners, boundary = _lattice(part, window, layer, cell)
    centres = corners + cell * (0.5 + 0.5j)
    whole = [_fraction(shapes.depth_inside(boundary, at, cell), cell) for at in (centres, corners)]
    unflawed = [_unflawed(flaws, part, medium.water_path, at, cell) for at in (centres, corners)]
    normal, shear = (
        np.where((least := np.minimum(*pair)) > _MIN_FRACTION, least, 0)
        for pair in zip(whole, unflawed, strict=True)
    )
    stiffness = [_grain(grain, at, corners) for at in (centres, corners)]

    shear_ratio = (medium.speed("T") / medium.velocity) ** 2
    radians_per_cell = 2 * math.pi * setup.pulse.frequency * cell / medium.speed("T")
    curvature = 1 / 24 + _EXTRA_CURVATURE * radians_per_cell**2
    fastest = math.sqrt(np.max(stiffness))
    courant = _OF_THE_STABLE_STEP / (math.sqrt(2) * (1 + 4 * curvature) * fastest)
    step = courant * cell / medium.velocity

    # Each velocity node's two normal and two shear neighbours, for x and then for z.
    neighbours = np.array(
        [[normal, np.roll(normal, 1, axis), shear, np.roll(shear, -1, 1 - axis)] for axis in (0, 1)]
    )
    shares = np.repeat([1 - shear_ratio, shear_ratio], 2) / 2
    mass = np.einsum("n,anxz->axz", shares, neighbours)
    ports = _ports(part, boundary, corners, whole[0], unflawed[0], mass, footprint, cell)
    drag = np.zeros_like(mass)
    cells, fields = np.divmod(ports.node, stepping.NUM_FIELDS)
    drag.reshape(2, -1)[fields, cells] = impedance * courant * np.abs(ports.area) / 2
    inverse_mass = (mass > 0) / (mass + drag + 1e-30)

    beyond = np.maximum(window.left - centres.real, centres.real - window.right).clip(0)
    per_metre = 4 * _LAYER_NEPERS / layer * (beyond / layer) ** 3
    per_metre += _NEPERS_PER_DB * medium.attenuation
    keep = np.exp(-per_metre * medium.velocity * step)
    half = np.sqrt(keep)  # a step's change arises halfway through it
    c11 = half * courant**2 * normal * stiffness[0]
    is_plain = np.minimum(normal, shear) == 1
    is_free = np.ones(corners.shape, bool)
    is_free.ravel()[cells] = False
    remoteness = ndimage.distance_transform_edt(is_free) * cell / (fastest * medium.velocity)
    coefficients = [
        *(keep * (mass - drag) * inverse_mass),
        keep,
        *(half * inverse_mass),
        c11,
        c11 * (1 - 2 * shear_ratio),
        half * courant**2 * shear_ratio * shear * stiffness[1],
        curvature * ndimage.binary_erosion(is_plain, iterations=stepping.HALO),
        np.where(mass.any(axis=0), remoteness, np.inf),
        *(
            curvature * np.minimum(metal, np.roll(metal, side, axis)) / (metal + 1e-30)
            for side in (1, -1)
            for metal, axis in [(normal, 0), (normal, 1), (shear, 1), (shear, 0)]
        ),
    ]
    return Mesh(cell, step, np.stack(coefficients, axis=-1, dtype=np.float32), ports)


def _lattice(
    part: Part, window: Window, layer: float, cell: float
) -> tuple[np.ndarray, np.ndarray]:
    """(x, z): the shear nodes; and the part's boundary."""
    margin = (stepping.HALO + 3) * cell
    limits = window.left - layer, window.right + layer, window.deepest
    # The boundary has two points for each cell across, so an absurd width must not get that far.
    width = min(limits[1], part.span[1]) - max(limits[0], part.span[0])
    _require_mesh_memory(width / cell * max(min(limits[2], part.thickness or 0) / cell, 10))
    boundary = part.boundary(
        limits[0] - 2 * margin, limits[1] + 2 * margin, limits[2] + 2 * margin, cell / 2
    )
    columns, rows = (
        range(math.floor((start - margin) / cell), math.ceil((end + margin) / cell))
        for start, end in [
            (max(boundary.real.min(), limits[0]), min(boundary.real.max(), limits[1])),
            (boundary.imag.min(), min(boundary.imag.max(), limits[2])),
        ]
    )
    _require_mesh_memory(len(columns) * len(rows))
    x, depth = cell * np.array(columns), cell * np.array(rows)
    return x[:, None] + 1j * (depth - SURFACE_OFFSET * cell), boundary


def _require_mesh_memory(num_cells: float) -> None:
    remedy = "use a smaller part, a lower frequency or a larger `cell_mm`"
    memory.require_memory(_BYTES_PER_CELL * num_cells, "the mesh", remedy)


def _fraction(depth_inside: np.ndarray, cell: float) -> np.ndarray:
    return np.asarray(np.clip(0.5 + depth_inside / cell, 0, 1))


def _unflawed(
    flaws: Sequence[AnyFlaw], part: Part, surface: float, points: np.ndarray, cell: float
) -> np.ndarray:
    """(x, z): the fraction of each cell that lies in no flaw."""
    fraction = np.ones(points.shape)
    for flaw in flaws:
        outline = shapes.flaw_outline(flaw, part, surface)
        box = np.ix_(
            *(
                (axis > along.min() - 3 * cell) & (axis < along.max() + 3 * cell)
                for axis, along in [
                    (points[:, 0].real, outline.real),
                    (points[0].imag, outline.imag),
                ]
            )
        )
        if points[box].size:
            distance = shapes.distance_from(flaw, outline, points[box], cell)
            fraction[box] = np.minimum(fraction[box], _fraction(distance, cell))
    return fraction


def _grain(grain: Grain | None, points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """(x, z): the stiffness over the mean one, the same throughout each Voronoi cell."""
    if not grain:
        return np.ones(points.shape)
    rng, extent = np.random.default_rng(grain.seed), corners[-1, -1] - corners[0, 0]
    count = int(np.clip(extent.real * extent.imag / (1e-3 * grain.size_mm) ** 2, 1, points.size))
    tree = spatial.KDTree(rng.random((count, 2)) * [extent.real, extent.imag])
    deviations = rng.standard_normal(count).clip(-_MAX_GRAIN_DEVIATIONS, _MAX_GRAIN_DEVIATIONS)
    within = points - corners[0, 0]
    owner = tree.query(np.stack([within.real, within.imag], axis=-1))[1]
    return np.asarray((1 + grain.contrast * deviations[owner]) ** 2)


def _ports(
    part: Part,
    boundary: np.ndarray,
    corners: np.ndarray,
    metal: np.ndarray,
    unflawed: np.ndarray,
    mass: np.ndarray,
    footprint: tuple[float, float],
    cell: float,
) -> Ports:
    """A pressure p acts as the force p grad(metal), which holds for a surface of any slope."""
    weights = np.stack([metal - np.roll(metal, 1, axis) for axis in (0, 1)], axis=-1)
    weights *= unflawed[..., None] * (np.moveaxis(mass, 0, -1) > 0)
    inner = (slice(stepping.HALO, -stepping.HALO),) * 2
    column, row, field = np.nonzero(np.abs(weights[inner]) > _MIN_FRACTION)
    column, row = column + stepping.HALO, row + stepping.HALO
    near = shapes.nearest_on(
        boundary, corners[column, row] + cell * np.array([0.5j, 0.5])[field], cell
    )
    x = near.point.real
    is_port = (near.tangent.real > 0) & (near.point.imag < part.top(x) + cell)
    is_port &= (x > footprint[0]) & (x < footprint[1])
    index = stepping.NUM_FIELDS * (column * corners.shape[1] + row) + field
    found = index, weights[column, row, field], near.point, 1j * near.tangent
    return Ports(*(values[is_port] for values in found))
