"""Simulate the corpus of full-wave specimens, to train and to score on."""

import argparse
import time
from pathlib import Path

from keras_bclista import files
from keras_bclista.cli import terminal
from keras_bclista.errors import InputError, require_count

_MAX_SPECIMENS = 100_000  # a file's name has five digits
_MAX_FRAMES = 1_000
_BYTES_PER_FRAME = 1e6  # on average


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--count", type=int, default=400, metavar="N", help="of the seeds (default: 400)"
    )
    parser.add_argument(
        "--start",
        type=int,
        default=0,
        metavar="SEED",
        help="the first: 0 for few flaws, 10000 for crowded parts, 20000 for lone holes",
    )
    parser.add_argument(
        "--split", choices=("training", "validation", "test"), help="default: all three"
    )
    parser.add_argument(
        "--cache", type=Path, metavar="DIR", help="default: ~/.cache/keras-bclista/corpus"
    )
    parser.add_argument("--workers", type=int, metavar="N", help="default: one for each core")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="also write frames as MFMC, and their truth as JSON"
    )
    parser.add_argument(
        "--frames", type=int, default=4, metavar="N", help="for each specimen in --out (default: 4)"
    )


def run(arguments: argparse.Namespace) -> None:
    from keras_bclista.simulation.corpus import cache, frames
    from keras_bclista.simulation.corpus.specimens import split_of

    end = arguments.start + require_count("`count`", arguments.count)
    indices = range(require_count("`frames`", arguments.frames))
    if arguments.start < 0 or end > _MAX_SPECIMENS or len(indices) > _MAX_FRAMES:
        raise InputError(
            f"`start` and `count` must keep to the first {_MAX_SPECIMENS:,} seeds, and `frames` is "
            f"at most {_MAX_FRAMES:,}"
        )
    every = range(arguments.start, end)
    seeds = [seed for seed in every if arguments.split in (None, split_of(seed))]
    workers = None if arguments.workers is None else require_count("`workers`", arguments.workers)
    folder, start = arguments.cache or cache.default_folder(), time.monotonic()
    files.require_writable(arguments.out or folder, folder=True)
    if arguments.out and not arguments.out.exists():
        files.require_space(arguments.out, _BYTES_PER_FRAME * len(seeds) * len(indices))
    with files.claimed(folder), terminal.progress("Simulating") as update:
        num_new = cache.build(folder, seeds, workers, update)
    rate = f", at {3600 * num_new / (time.monotonic() - start):.0f} an hour" * bool(num_new)
    print(f"{folder} holds {len(seeds)} specimens, of which {num_new} are new{rate}")
    if arguments.out:
        with terminal.progress("Recording") as update:
            for done, seed in enumerate(seeds, 1):
                for frame in frames.frames_of(folder, seed, indices):
                    frame.save(arguments.out / split_of(seed))
                update(done, len(seeds))
        print(f"Wrote {len(seeds) * len(indices)} frames to {arguments.out}")
