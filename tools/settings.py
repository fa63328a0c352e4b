"""The seed, experiment sizes and figure style that the notebooks share, from settings.ini.

`quick` sizes keep the tests short, and `full` ones follow the papers. The library never reads these settings.
"""

import configparser
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

RARE_COLLECTIONS = 100_000  # allocations between runs of Python's collector in the tests; numba makes very many


@dataclass(frozen=True)
class Settings:
    """What `settings.ini` says: the seed, whether experiments run at full size, and their sizes."""

    seed: int
    full: bool
    entries: dict[str, str]

    def rng(self) -> np.random.Generator:
        """A new generator, started from the seed."""
        return np.random.default_rng(self.seed)

    def sizes(self, key: str) -> list[int]:
        """A comma-separated list of sizes from the `quick` or `full` section."""
        return [int(entry) for entry in self.entries[key].split(",")]

    def size(self, key: str) -> int:
        """One size from the `quick` or `full` section."""
        return int(self.entries[key])


def load_settings() -> Settings:
    """Read the nearest `settings.ini` at or above the working directory, and apply its figure style."""
    import matplotlib

    parser = configparser.ConfigParser(interpolation=None)
    candidates = (folder / "settings.ini" for folder in [Path.cwd(), *Path.cwd().parents])
    if not any(parser.read(path, encoding="utf-8") for path in candidates):
        raise FileNotFoundError("There is no settings.ini here or above: run the notebooks inside the repository.")
    size = os.environ.get("SPCA_NB_SIZE", parser["run"]["size"])
    if size not in ("quick", "full"):
        raise ValueError(f"The size in settings.ini or SPCA_NB_SIZE must be quick or full, not {size!r}.")
    style: Any = dict(parser["figures"])
    matplotlib.rcParams.update(style)
    return Settings(parser["run"].getint("seed", 0), size == "full", dict(parser[size]))
