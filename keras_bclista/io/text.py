"""Text files as people's editors save them."""

import codecs
import json
import re
from pathlib import Path

from keras_bclista.errors import InputError


def read_text(path: Path, most_mib: int = 1) -> str:
    """A small text file, in whichever encoding and line ending an editor chose."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_mib * 2**20 + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(raw) > most_mib * 2**20:
        raise InputError(
            f"{path} is over {most_mib} MiB, too large for such a text file; check the path"
        )
    # JSON's detector knows every Unicode form, with or without a byte-order mark.
    encoding = json.detect_encoding(raw)
    if encoding == "utf-8" and b"\0" in raw[:64]:
        encoding = "utf-16-le" if raw.index(b"\0") % 2 else "utf-16-be"
    # Keys and numbers are ASCII, so a legacy code page can only touch comments.
    text = codecs.decode(raw, encoding, errors="replace")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")
