"""Run the `bclista evaluate` commands in a preset's card, and put their tables under them."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
COMMAND_AND_TABLE = re.compile(r"(```sh\n(bclista evaluate .*)\n```\n)(\n(\|.*\n)+)?")


def with_table(match: re.Match[str]) -> str:
    command = [sys.executable, "-m", "keras_bclista", *shlex.split(match[2])[1:]]
    return f"{match[1]}\n{subprocess.check_output(command, cwd=ROOT, text=True)}"


if __name__ == "__main__":
    for name in sys.argv[1:]:
        card = ROOT / "saved_models" / name / "README.md"
        card.write_text(COMMAND_AND_TABLE.sub(with_table, card.read_text()))
