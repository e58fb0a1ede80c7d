"""Simulate the calibration and trial tables of Doppler readings again."""

import argparse
import sys
from pathlib import Path

import femda

from . import FOLDER, SEEDS
from .simulation import write_table


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m femda.problems.ultrasound", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER, help="default: the package's own folder")
    folder = parser.parse_args().folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, seed in SEEDS.items():
            write_table(folder / f"{name}.csv", seed)
    except (femda.FemdaError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
