"""Tells releases apart, which the version alone does not."""

import functools
import hashlib
from pathlib import Path

from keras_bclista import __version__


@functools.cache
def release() -> str:
    """The version, with a checksum of the code that no path or line ending changes."""
    package = Path(__file__).parent
    sources = sorted(package.rglob("*.py"), key=lambda path: path.relative_to(package).parts)
    code = "".join(path.read_text("utf-8") for path in sources)
    return f"{__version__}+{hashlib.sha256(code.encode()).hexdigest()[:8]}"
