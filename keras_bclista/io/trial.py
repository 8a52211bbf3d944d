"""Opens a file in a child process first.

The C parsers behind MATLAB and HDF5 files can crash, hang or claim all memory on a damaged
file. A child with limits on time and memory turns each of these into an error.
"""

import faulthandler
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import psutil

from keras_bclista import memory
from keras_bclista.errors import InputError
from keras_bclista.io.formats import open_capture
from keras_bclista.io.plain import Hints

_REFUSED = 3
_BASE_SECONDS = 10.0
_SLOWEST_BYTES_PER_SECOND = 2e6
# Deflate shrinks nothing by more than this, so a file that asks for more is damaged.
_MOST_EXPANSION = 1100


def try_opening(paths: Sequence[Path], hints: Hints) -> None:
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=json.dumps([list(map(str, paths)), *hints]).encode(),
        capture_output=True,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        check=False,
    )
    if child.returncode == _REFUSED:
        raise InputError(json.loads(child.stdout))
    if child.returncode and len(paths) == 1:
        raise InputError(
            f"{paths[0]}: the file is damaged and stops its parser; copy or export it again"
        )
    for path in paths if child.returncode else ():  # to learn which it was
        try_opening([path], hints)


def _main() -> int:
    names, *hints = json.load(sys.stdin)
    size = max(Path(name).stat().st_size for name in names)
    if sys.platform == "linux":
        process = psutil.Process()
        allowance = min(memory.available_bytes() // 2, memory.GIB + _MOST_EXPANSION * size)
        hard = process.rlimit(psutil.RLIMIT_AS)[1]
        if hard == psutil.RLIM_INFINITY:
            process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + allowance, hard))
    try:
        for name in names:
            seconds = _BASE_SECONDS + size / _SLOWEST_BYTES_PER_SECOND
            faulthandler.dump_traceback_later(seconds, exit=True)
            open_capture(Path(name), Hints(*hints))
    except InputError as error:
        print(json.dumps(str(error)))
        return _REFUSED
    return 0


if __name__ == "__main__":
    sys.exit(_main())
