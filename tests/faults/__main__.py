"""`make faults`: python -m tests.faults FIRST_SEED COUNT. The seeds alternate between engines."""

import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

from tests.faults.trials import CRASHED, VERDICTS, WRONG, run_trial

_SHOWN_FAILURES = 20


def _trial(seed):
    return seed, *run_trial(seed, "python" if seed % 2 else "native")


def main(first, count):
    table, failures = defaultdict(Counter), []
    with ProcessPoolExecutor() as pool:
        trials = pool.map(_trial, range(first, first + count), chunksize=200)
        for seed, names, layout, verdict, note in trials:
            for row in (names[0] if len(names) == 1 else "~ two or three faults", "~~ all"):
                table[row, layout][verdict] += 1
            if verdict in (WRONG, CRASHED):
                failures.append(f"seed {seed}, {layout}, {names}: {verdict}: {note}")
    print(" " * 48, *(f"{verdict:>{max(7, len(verdict))}}" for verdict in VERDICTS), sep="  ")
    for (name, layout), counts in sorted(table.items()):
        cells = (f"{counts[verdict] or '':>{max(7, len(verdict))}}" for verdict in VERDICTS)
        print(f"{name.lstrip('~ '):<38} {layout:<9}", *cells, sep="  ")
    print(*failures[:_SHOWN_FAILURES], f"{len(failures)} of {count} trials failed", sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
