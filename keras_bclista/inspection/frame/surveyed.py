"""What the survey tells the `Inspector`, besides the setup and the muting."""

from typing import Any

import pydantic

from keras_bclista.physics.record import Record
from keras_bclista.physics.wall import Wall


class WallSearch(Record):
    """Whether each frame looks for its back wall, and what it measures that against.

    `wall` is the scan's usual one. `depths` are the least and the greatest z of a sound wall under
    the array's centre, in m. Unless a thickness `is_stated`, they are the usual wall's.

    The last two only record what the surveyed frame found: the x below or above which its wall
    ends, as (-1, x) or (1, x); and a flat echo that may be no wall.
    """

    is_on: bool = False
    wall: Wall | None = None
    depths: tuple[float, float] | None = None
    is_stated: bool = False
    open_side: tuple[int, float] | None = None
    doubted: Wall | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_earlier_releases(cls, given: dict[str, Any]) -> dict[str, Any]:
        """They stored only the one wall."""
        if given.get("wall") and "depths" not in given:
            depth = Wall.model_validate(given["wall"]).depth
            return {**given, "is_on": True, "depths": (depth, depth)}
        return given


class Checks(Record):
    """`doubts` are the survey's `Doubt`s, which hold for every frame.

    `surface` is the top surface's plane in the couplant, if it echoes. `relief` is how far below
    that each of the (firings, receivers) `pairs` heard it, in m.
    """

    doubts: int = 0
    surface: Wall | None = None
    pairs: tuple[tuple[int, ...], ...] = ()
    relief: tuple[float, ...] = ()
