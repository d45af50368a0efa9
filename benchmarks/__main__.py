"""`python -m benchmarks [PART ...]`"""

import argparse
import os
import sys
from pathlib import Path

from nsmc_lib.harness.rebuild import manifest
from nsmc_lib.system.pool import WORKER_ENVIRONMENT

PARTS = (
    "speed",
    "accuracy",
    "calibration",
    "verdicts",
    "peers",
    "honesty",
    "start",
    "coverage",
    "modes",
    "ablation",
    "error-bars",
    "adaptation",
    "one-call",
    "random-models",
    "contest",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS), help="default: all")
    parser.add_argument("--seeds", type=int, help="default: 5 to 160, by part")
    parser.add_argument("--limit", type=float, default=120, help="seconds for a peer's run")
    parser.add_argument("--model", action="append", help="one for the peers; default: all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    os.environ.update(WORKER_ENVIRONMENT)  # for the processes that the parts start

    # The tests' models import one another by their bare names.
    sys.path.append(str(Path(__file__).parents[1] / "tests/support"))

    from threadpoolctl import threadpool_limits

    from benchmarks import (
        ablation,
        accuracy,
        adaptation,
        calibration,
        contest,
        coverage,
        error_bars,
        few_calls,
        one_call,
        speed,
    )

    print(manifest.hardware(), manifest.versions(), sep="\n")
    measures = {
        "speed": speed.measure,
        "accuracy": lambda: accuracy.precision(arguments.seeds or 20),
        "calibration": lambda: calibration.measure(arguments.seeds or 160),
        "verdicts": lambda: calibration.of_known_cases(arguments.seeds or 40),
        "peers": lambda: accuracy.of_peers(arguments.limit, arguments.model),
        "honesty": lambda: accuracy.honesty(arguments.seeds or 10),
        "start": lambda: few_calls.measure(arguments.seeds or 20),
        "ablation": lambda: ablation.measure(arguments.seeds or 20),
        "error-bars": error_bars.measure,
        "adaptation": lambda: adaptation.measure(arguments.seeds or 20),
        "one-call": lambda: one_call.of_benchmarks(arguments.seeds or 20),
        "random-models": lambda: one_call.of_random_models(arguments.seeds or 200),
        "contest": lambda: contest.measure(arguments.seeds or 5, arguments.limit, arguments.model),
        "coverage": lambda: coverage.defaults(arguments.seeds or 10),
        "modes": lambda: coverage.second_modes(arguments.seeds or 10),
    }
    with threadpool_limits(1):
        for part in arguments.parts or PARTS:
            print(f"\n## {part}\n", flush=True)
            for table in measures[part]():
                print(table.to_markdown(index=False, disable_numparse=True), "\n", flush=True)


if __name__ == "__main__":
    main()
