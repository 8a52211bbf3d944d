"""Immutable, validated records."""

from typing import Any, Self

import pydantic


def explain(error: pydantic.ValidationError) -> str:
    """Put every complaint of a failed validation on one line."""
    return "; ".join(
        ": ".join(filter(None, [".".join(map(str, item["loc"])), item["msg"]]))
        for item in error.errors()
    ).replace("Value error, ", "")


class Record(pydantic.BaseModel):
    """An immutable, validated record."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})
