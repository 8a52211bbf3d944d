"""Views are named by their legs in the specimen, with the hyphen at the pixel: L-L, TT-T, TL-T."""

import re
from collections.abc import Sequence

DIRECT_VIEW = "L-L"
_VIEW = re.compile("[LT]{1,3}-[LT]{1,3}")


def paths(view: str) -> tuple[str, str]:
    """The legs out and the legs back, both in the order from the array to the pixel."""
    out, back = view.split("-")
    return out, back[::-1]


def is_symmetric(view: str) -> bool:
    return view == view[::-1]


def complaint(views: Sequence[str], reciprocal: bool) -> str | None:
    """What is wrong with a choice of views. A `reciprocal` capture holds each view both ways."""
    if not views:
        return "`views` must name at least one view"
    for place, view in enumerate(views):
        if not isinstance(view, str) or not _VIEW.fullmatch(view):
            return (
                f"{view!r} is no view; give `views` such as T-T, TT-T or L-L, "
                "with one to three legs, L or T, on each side"
            )
        if view in views[:place]:
            return f"`views` names {view} twice"
        if reciprocal and view[::-1] in views[:place]:
            return f"{view} and {view[::-1]} are one view in a full matrix; keep one in `views`"
    return None
