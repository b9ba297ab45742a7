"""Runs seeded programs against the daemon: python -m tests.simulation FIRST_SEED COUNT."""

import argparse
import sys
import time
from collections import Counter

from hlingest.memory import tune_memory
from tests.simulation.bus_programs import draw_bus_program
from tests.simulation.programs import draw_program
from tests.simulation.runner import run_program, shrink

_SHOWN_FAILURES = 20


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--shrink", action="store_true", help="cut failing programs down")
    parser.add_argument("--nats", action="store_true", help="with a broker and two publishers")
    options = parser.parse_args()
    tune_memory()
    counts, failures = Counter(), 0
    for seed in range(options.first, options.first + options.count):
        program = (draw_bus_program if options.nats else draw_program)(seed)
        failure, more = run_program(program)
        counts += more
        failures += bool(failure)
        if failure and options.shrink:
            program, failure = shrink(program, failure)
        if failure:
            shown = f"\n{program}" if failures <= _SHOWN_FAILURES else ""
            print(f"seed {seed}: {failure}{shown}", flush=True)
    for name, count in sorted(counts.items()):
        print(f"{count:>12,}  {name}")
    each_s = time.process_time() / options.count
    print(f"{failures} of {options.count} programs failed; each took {each_s:.2f} s of CPU")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
