"""`python -m benchmarks [speed] [accuracy] [coverage]`"""

import argparse
import os

from nsmc_lib.batch.repeats import WORKER_ENVIRONMENT
from nsmc_lib.rebuild import manifest

PARTS = ("speed", "accuracy", "coverage")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS), help="default: all")
    parser.add_argument("--seeds", type=int, help="default: 20 for accuracy, 100 for coverage")
    parser.add_argument("--limit", type=float, default=180, help="seconds for a slow peer's run")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    os.environ.update(WORKER_ENVIRONMENT)  # for the processes that the parts start

    from threadpoolctl import threadpool_limits

    from benchmarks import accuracy, coverage, speed

    print(manifest.hardware(), manifest.versions(), sep="\n")
    measures = {
        "speed": speed.measure,
        "accuracy": lambda: accuracy.measure(arguments.seeds or 20, arguments.limit),
        "coverage": lambda: coverage.measure(arguments.seeds or 100),
    }
    with threadpool_limits(1):
        for part in arguments.parts or PARTS:
            print(f"\n## {part}\n", flush=True)
            for table in measures[part]():
                print(table.to_markdown(index=False, disable_numparse=True), "\n", flush=True)


if __name__ == "__main__":
    main()
