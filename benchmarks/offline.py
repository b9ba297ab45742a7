"""`replay`: throughput, loading a snapshot, and how the cost grows."""

import json
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks import load, release
from benchmarks.measure import HLINGEST, REPEATS, baseline_s, in_turns, replay, row, run
from hlingest.sim import LAYOUTS


def _against_baseline(name, data_dir, snapshot, engine, stream=""):
    arguments = [*load.files_of(data_dir, stream), "--snapshot", snapshot, "--engine", engine]
    # In turns, so that both meet the same moods of the machine.
    pairs = [
        (baseline_s(data_dir, stream, 1), replay(*arguments, repeats=1)) for _ in range(REPEATS)
    ]
    baseline = min(seconds for seconds, _ in pairs)
    seconds, events = min((result["loop_s"], result["events"]) for _, result in pairs)
    rates = f"{events / seconds:,.0f}/s, baseline {events / baseline:,.0f}/s"
    row(name, f"{baseline / seconds:.2f}x  ({rates})")


def throughput():
    folder = load.short()
    opening = folder / "opening.json"
    for layout in LAYOUTS:
        _against_baseline(f"native, {layout}", folder / layout, opening, "native")
    name, plain = "native, plain statuses alone", folder / "plain"
    _against_baseline(name, plain, opening, "native", stream="node_order_statuses")
    _against_baseline("python, by_block", folder / "by_block", opening, "python")
    for layout in ("by_block", "streaming") if load.CAPTURE.exists() else ():
        data_dir = load.capture(layout)
        snapshot = data_dir.parent / "snapshot.json"
        _against_baseline(f"native, real capture, {layout}", data_dir, snapshot, "native")


def replay_gain():
    folder = load.short()
    cases = {layout: load.files_of(folder / layout) for layout in LAYOUTS}
    cases["plain statuses alone"] = load.files_of(folder / "plain", "node_order_statuses")
    for name, files in cases.items():

        def seconds(checkout, files=files):
            arguments = [*files, "--snapshot", folder / "opening.json"]
            return replay(*arguments, repeats=1, checkout=checkout)["loop_s"]

        _against_release(name, seconds)


def backfill_gain():
    def seconds(checkout):
        return _backfilled(load.short(), checkout=checkout)[1].seconds

    _against_release("30 s of load, the whole process", seconds, repeats=2)


def long_backfill_gain():
    def seconds(checkout):
        return _backfilled(load.long(), checkout=checkout)[1].seconds

    _against_release(f"{load.LONG_FILES} times 30 s of load, the whole process", seconds, repeats=2)


def _against_release(name, seconds, repeats=REPEATS):
    before, now = map(min, in_turns(seconds, [release.checkout(), None], repeats))
    row(name, f"{before / now:.2f}x {release.COMMIT}  ({now:.2f} s, then {before:.2f})", ">= 1.5x")


def snapshot():
    folder = load.short()
    opening = folder / "opening.json"
    parse = (
        "import gc, orjson, os, sys, time; gc.disable(); data = open(sys.argv[1], 'rb').read();"
        "began = time.perf_counter(); parsed = orjson.loads(data);"
        "print(time.perf_counter() - began, flush=True); os._exit(0)"
    )
    baseline = min(run(sys.executable, "-c", parse, opening) for _ in range(3))

    def fastest(*flags):
        arguments = [folder / "by_block", "--until", load.OPENING_HEIGHT, *flags]
        return min(run(*HLINGEST, "replay", *arguments) for _ in range(REPEATS))

    loaded, start_s = fastest("--snapshot", opening), fastest().seconds
    seconds, baseline_seconds = loaded.seconds - start_s, float(baseline.stdout)
    times = f"{seconds:.2f} s, baseline {baseline_seconds:.2f} s"
    size = f"{opening.stat().st_size / 1e6:.0f} MB snapshot"
    row(size, f"{baseline_seconds / seconds:.2f}x  ({times})", "> 1x")
    row("  the process's start, left out above", f"{start_s:.2f} s")
    peaks = f"{loaded.peak_mb:.0f} MB, baseline {baseline.peak_mb:.0f} MB"
    row("  peak memory", peaks, "<= 400 MB")


def _backfilled(folder, *flags, checkout=None):
    """Returns a backfill's summary, its process, and the bytes that it stored."""
    out = load.ROOT / "datasets"
    shutil.rmtree(out, ignore_errors=True)
    for path in load.files_of(folder / "by_block"):  # into the page cache
        with path.open("rb", 0) as file:
            while file.read(1 << 20):
                pass
    arguments = [folder / "by_block", "--snapshot", folder / "opening.json", "--out", out]
    finished = run(*HLINGEST, "backfill", *arguments, *flags, "--json", cwd=checkout)
    stored = sum(path.stat().st_size for path in out.glob("*/*/*"))
    shutil.rmtree(out)
    return json.loads(finished.stdout), finished, stored


def backfill():
    folder = load.short()
    pairs = [
        (baseline_s(folder / "by_block", repeats=1), _backfilled(folder)) for _ in range(REPEATS)
    ]
    baseline = min(seconds for seconds, _ in pairs)
    short, finished, _ = min((each for _, each in pairs), key=lambda each: each[0]["row_seconds"])
    rate, baseline_rate = short["events"] / short["row_seconds"], short["events"] / baseline
    row(
        "one core, 30 s of load, without the snapshots",
        f"{rate / baseline_rate:.2f}x  ({rate:,.0f}/s, baseline {baseline_rate:,.0f}/s)",
        ">= 1x",
    )
    row(
        "  start-up and the two snapshots",
        f"{finished.seconds - short['row_seconds']:.1f} s; peak {finished.peak_mb:.0f} MB",
    )

    archive = load.files_of(load.long() / "by_block")
    long, serial, stored = _backfilled(load.long())
    long_rate = long["events"] / long["row_seconds"]
    row(
        f"{load.LONG_FILES} times as long",
        f"{long_rate / rate:.2f}x that rate, peak {serial.peak_mb:.0f} MB",
        "the same",
    )
    whole_rate = long["events"] / serial.seconds
    share = stored / sum(path.stat().st_size for path in archive)
    row(
        "  whole process",
        f"{whole_rate / baseline_rate:.2f}x  ({whole_rate:,.0f}/s), output {share:.1%} of input",
    )
    _, parallel, _ = _backfilled(load.long(), "--workers", 2)
    row(
        "  two workers, whole process",
        f"{serial.seconds / parallel.seconds:.2f}x one core",
        ">= 1.6x",
    )
    row(
        "  two baselines at once, the machine's own limit",
        f"{_two_core_gain(folder):.2f}x one core",
    )


def _two_core_gain(folder):
    def seconds(count):
        with ProcessPoolExecutor(count) as pool:
            return max(pool.map(baseline_s, [folder / "by_block"] * count))

    return 2 * seconds(1) / seconds(2)


def scaling():
    def cost(folder):
        result = replay(folder / "by_block", "--snapshot", folder / "opening.json")
        return result["loop_s"] / result["events"], result["peak_mb"]

    usual = cost(load.short())
    cases = [
        ("ten times the orders", load.ten_times_the_orders(), usual),
        ("30 MB lines", load.thirty_megabyte_lines(), usual),
        (
            "one level of 100,000 orders, against 100",
            load.deep_level(100_000),
            cost(load.deep_level(100)),
        ),
    ]
    for name, folder, (usual_s, usual_mb) in cases:
        event_s, peak_mb = cost(folder)
        row(
            name,
            f"{event_s / usual_s:.2f}x an event, {peak_mb:.0f} MB against {usual_mb:.0f}",
            "<= 2x",
        )
