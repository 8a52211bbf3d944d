"""Leapfrog steps of the velocity-stress equations on a staggered grid.

Lengths are in cells, times in steps, and the metal's density is 1. Cell (i, j) holds

    the shear stress at (i, j),      the z velocity at (i + 1/2, j),
    the x velocity at (i, j + 1/2),  both normal stresses at (i + 1/2, j + 1/2).

A derivative is the difference of two neighbours, less a `curvature` times its own second
difference. At 1/24 it is of fourth order. Towards a void the curvature falls with the fraction of
metal, so nothing is read across one. The force is the exact transpose of the strain, which keeps
energy and reciprocity.
"""

import functools
from collections.abc import Callable

import numba
import numpy as np

from keras_bclista.simulation.fullwave.lanes import NUM_LANES, load, prefetch, scalar, store

STEPS_PER_SAMPLE = 4  # of the surface's load and velocity; also the steps of one sweep
VX, VZ, SXX, SZZ, SXZ = range(5)
NUM_FIELDS = 5
# A cell's coefficients. `KEEP` is what damping leaves of a value in one step.
KEEP_X, KEEP_Z, KEEP_STRESS, INVERSE_MASS_X, INVERSE_MASS_Z = range(5)
C11, C12, C44 = range(5, 8)
BULK_CURVATURE = 8  # that of all nodes around, or 0 if they differ
REMOTENESS = 9  # the least time in s from any port; infinite in a void
BEFORE, AFTER = 10, 14  # the curvatures towards a stress node's two neighbours, for each term
DVX_DX, DVZ_DZ, DVX_DZ, DVZ_DX = range(4)
NUM_COEFFICIENTS = 18
HALO = 2  # cells that a derivative reaches

Taps = tuple[np.float32, np.float32, np.float32, np.float32]

_ZERO, _ONE, _TWO = np.arange(3, dtype=np.float32)
_phase = np.arange(STEPS_PER_SAMPLE) / STEPS_PER_SAMPLE
# (step, sample): the cubic B-spline that fills in the load between its samples.
_SPLINE = (
    np.vander(_phase, 4) @ [[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]] / 6
).astype(np.float32)
_SIGNATURE = "(f4[::1], f4[:, :, ::1], f4, intp[::1], intp[::1], f4[:, :, ::1], f4[:, ::1])"
_compiled = numba.njit(nogil=True, error_model="numpy", forceinline=True)


@_compiled
def _get(mesh: np.ndarray, cell: int, coefficient: int) -> np.float32:
    return scalar(mesh, NUM_COEFFICIENTS * cell + coefficient)


@_compiled
def _derivative(
    state: np.ndarray, field: int, start: int, stride: int, taps: Taps, bulk: np.float32
) -> np.ndarray:
    """From the cell `start` to the next. In the bulk, all `taps` follow from one curvature."""
    at, step = NUM_FIELDS * start + field, NUM_FIELDS * stride
    first, second = load(state, at - step), load(state, at)
    third, fourth = load(state, at + step), load(state, at + 2 * step)
    if bulk:
        return (_ONE + bulk + bulk + bulk) * (third - second) - bulk * (fourth - first)
    return taps[0] * first - taps[1] * second + taps[2] * third - taps[3] * fourth


@_compiled
def _strain(
    state: np.ndarray, mesh: np.ndarray, cell: int, term: int, stride: int, bulk: np.float32
) -> np.ndarray:
    """One of the four velocity gradients, at its stress node in `cell`."""
    before, after = _get(mesh, cell, BEFORE + term), _get(mesh, cell, AFTER + term)
    middle = _ONE + before + after
    start = cell if term < DVX_DZ else cell - stride
    return _derivative(
        state, term % 2, start, stride, (before, middle + before, middle + after, after), bulk
    )


@_compiled
def _force(
    state: np.ndarray, mesh: np.ndarray, cell: int, term: int, stride: int, bulk: np.float32
) -> np.ndarray:
    """The transpose of `_strain`, at its velocity node in `cell`."""
    start, field = (cell - stride, SXX + term) if term < DVX_DZ else (cell, SXZ)
    before, after, end = BEFORE + term, AFTER + term, start + stride
    taps = (
        _get(mesh, start - stride, after),
        _ONE + _get(mesh, start, before) + _TWO * _get(mesh, start, after),
        _ONE + _TWO * _get(mesh, end, before) + _get(mesh, end, after),
        _get(mesh, end + stride, before),
    )
    return _derivative(state, field, start, stride, taps, bulk)


@_compiled
def _add(state: np.ndarray, cell: int, field: int, keep: np.float32, change: np.ndarray) -> None:
    at = NUM_FIELDS * cell + field
    store(state, at, keep * load(state, at) + change)


@_compiled
def _update_velocity(state: np.ndarray, mesh: np.ndarray, cell: int, bulk: np.float32) -> None:
    num_z = mesh.shape[1]
    along_x = _force(state, mesh, cell, DVX_DX, num_z, bulk)
    along_z = _force(state, mesh, cell, DVZ_DX, num_z, bulk)
    along_x = along_x + _force(state, mesh, cell, DVX_DZ, 1, bulk)
    along_z = along_z + _force(state, mesh, cell, DVZ_DZ, 1, bulk)
    _add(state, cell, VX, _get(mesh, cell, KEEP_X), _get(mesh, cell, INVERSE_MASS_X) * along_x)
    _add(state, cell, VZ, _get(mesh, cell, KEEP_Z), _get(mesh, cell, INVERSE_MASS_Z) * along_z)


@_compiled
def _update_stress(state: np.ndarray, mesh: np.ndarray, cell: int, bulk: np.float32) -> None:
    num_z = mesh.shape[1]
    along_x = _strain(state, mesh, cell, DVX_DX, num_z, bulk)
    along_z = _strain(state, mesh, cell, DVZ_DZ, 1, bulk)
    shear = _strain(state, mesh, cell, DVZ_DX, num_z, bulk)
    shear = shear + _strain(state, mesh, cell, DVX_DZ, 1, bulk)
    keep, c11, c12 = _get(mesh, cell, KEEP_STRESS), _get(mesh, cell, C11), _get(mesh, cell, C12)
    _add(state, cell, SXX, keep, c11 * along_x + c12 * along_z)
    _add(state, cell, SZZ, keep, c12 * along_x + c11 * along_z)
    _add(state, cell, SXZ, keep, _get(mesh, cell, C44) * shear)


@_compiled
def _update(
    state: np.ndarray, mesh: np.ndarray, cells: tuple[int, int], horizon: np.float32, half_step: int
) -> None:
    num_z, is_stress = mesh.shape[1], half_step % 2
    ahead = (HALO * half_step + HALO + 1) * num_z  # where the first will read next
    for cell in range(*cells):
        if _get(mesh, cell, REMOTENESS) < horizon:
            # Only the first half step would wait for the memory, so each fetches a share for it.
            if half_step < NUM_FIELDS:
                prefetch(state, NUM_FIELDS * (cell + ahead) + half_step)
            else:
                prefetch(mesh, NUM_COEFFICIENTS * (cell + ahead) // NUM_LANES + half_step % 2)
            # Each branch is compiled for itself, and that of the bulk comes out much shorter.
            bulk = _get(mesh, cell, BULK_CURVATURE)
            if is_stress and bulk:
                _update_stress(state, mesh, cell, bulk)
            elif is_stress:
                _update_stress(state, mesh, cell, _ZERO)
            elif bulk:
                _update_velocity(state, mesh, cell, bulk)
            else:
                _update_velocity(state, mesh, cell, _ZERO)


def _advance(
    state: np.ndarray,
    mesh: np.ndarray,
    horizon: np.float32,
    ports: np.ndarray,
    first_port: np.ndarray,
    pushes: np.ndarray,
    velocities: np.ndarray,
) -> None:
    """Takes `STEPS_PER_SAMPLE` steps in one sweep. Each half step follows a few columns behind
    the last, so that they are still in the cache.

    Args:
        state: (cell, field, lane), with the cells column by column.
        mesh: (x, z, coefficient).
        horizon: A cell rests unless its remoteness is below this.
        ports: (port,), the flat (cell, field) index of each velocity node that is loaded.
        first_port: (x + 1,), where each column's ports start.
        pushes: (4, port, lane), the spline coefficients of what the load adds to a velocity.
        velocities: (port, lane); receives the ports' velocities after the first step.
    """
    (num_x, num_z, _), num_ports = mesh.shape, len(ports)
    for front in range(num_x + 2 * HALO * STEPS_PER_SAMPLE):
        for half_step in range(2 * STEPS_PER_SAMPLE):
            column = front - HALO * half_step
            if not HALO <= column < num_x - HALO:
                continue
            cells = column * num_z + HALO, (column + 1) * num_z - HALO
            _update(state, mesh, cells, horizon, half_step)
            if half_step % 2:
                continue
            for port in range(first_port[column], first_port[column + 1]):
                velocity = load(state, ports[port])
                for sample in range(4):
                    push = load(pushes, sample * num_ports + port)
                    velocity = velocity + _SPLINE[half_step // 2, sample] * push
                store(state, ports[port], velocity)
                if half_step == 0:
                    store(velocities, port, velocity)


@functools.cache
def compiled_advance() -> Callable[..., None]:
    """`_advance`, from numba's cache if that can be kept. A damaged cache is written anew."""
    try:
        advance = numba.njit(_advance, cache=True, nogil=True, error_model="numpy")
        try:
            advance.compile(_SIGNATURE)
        except Exception:  # a damaged pickle fails with any exception at all
            advance.recompile()
            advance.compile(_SIGNATURE)
    except (RuntimeError, OSError):  # no folder can be written, or the disk is full
        advance = numba.njit(_advance, nogil=True, error_model="numpy")
    return advance
