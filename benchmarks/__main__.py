"""Run each `bench_*.py` module's `run(data)` and print its rows as a Markdown table."""

import argparse
import importlib
from pathlib import Path

from threadpoolctl import threadpool_info

from benchmarks.harness import Data

NAMES = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of reference data sets (see docs/performance.md)")
    parser.add_argument("only", nargs="*", help=f"some of: {', '.join(NAMES)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - set(NAMES):
        parser.error(f"no benchmark is called {unknown.pop()}; there are {', '.join(NAMES)}")
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    for blas in threadpool_info():
        print(f"{blas['internal_api']} {blas['version']}, {blas.get('architecture')}, {blas['num_threads']} threads")
    for name in arguments.only or NAMES:
        module = importlib.import_module(f"benchmarks.bench_{name}")
        print(f"\n### {module.__doc__.splitlines()[0].rstrip('.')}\n")
        print("| case | measured | target | met |\n|---|---|---|---|")
        for row in module.run(Data(arguments.data)):
            verdict = "" if row.met is None else "yes" if row.met else "**no**"
            print(f"| {row.case} | {row.measured} | {row.target} | {verdict} |", flush=True)
