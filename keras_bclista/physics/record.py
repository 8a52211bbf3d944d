"""Immutable, validated records."""

from typing import Any, ClassVar, Self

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

    # Stored setups are compared as JSON, so a field that came later is written only if it is used.
    omitted_at_default: ClassVar[tuple[str, ...]] = ()

    @pydantic.model_serializer(mode="wrap")
    def _without_unused_fields(self, handler: Any) -> dict[str, Any]:
        fields = type(self).model_fields
        unused = [
            key for key in self.omitted_at_default if getattr(self, key) == fields[key].default
        ]
        return {name: value for name, value in handler(self).items() if name not in unused}

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})
