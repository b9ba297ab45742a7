"""Observes the commands that work on files: their `--json` output, and the datasets they write."""

import gzip
import json
import shutil
from pathlib import PurePosixPath

from tests.releases import scene
from tests.releases.shapes import shape_of

LIGHT_FORMATS = ["parquet", "tardis", "hftbacktest"]


def _json_of(program, *arguments, statuses=(0,)):
    done = program.run(*arguments, "--json")
    assert done.returncode in statuses, done.stderr
    return json.loads(done.stdout)


def observe_commands(program, folder):
    """Observe `replay`, `doctor` and `archive`."""
    start = ["--snapshot", scene.OPENING]
    replay = _json_of(program, "replay", scene.SAMPLE, *start, "--verify", scene.CLOSING)
    outputs, seen = {"replay": replay}, {}
    scene.write_blocks(data_dir := folder / "node", scene.HEIGHTS)
    if program.offers("doctor"):  # it exits with 1, since no node is writing
        doctor = _json_of(program, "doctor", "--data-dir", data_dir, *start, statuses=(0, 1))
        outputs["doctor"] = doctor
        seen["doctor_checks"] = sorted({each["check"] for each in doctor["checks"]})
    if program.offers("archive"):
        flags = ["--data-dir", data_dir, "--to", folder / "archive"]
        outputs["archive"] = _json_of(program, "archive", *flags)
    if program.offers("--prune-others"):  # the other two came in the same release
        switches = ["--prune-others", "--dry-run", "--new-destination"]
        outputs["archive dry run"] = _json_of(program, "archive", *flags, *switches)
    return seen | {"json": {name: shape_of([each]) for name, each in outputs.items()}}


def observe_datasets(program, folder, formats=LIGHT_FORMATS):
    """Observe `backfill` in each of these formats, and `book`."""
    data_dir, snapshot = folder / "node", scene.OPENING
    # With an error, a gap, a skipped file and a checked snapshot, so that no list stays empty.
    scene.write_garbage(data_dir)
    scene.write_blocks(data_dir, set(scene.HEIGHTS) - {1010})
    if program.offers("SubscribeFunding"):  # the funding table came in the same release
        scene.write_misc_events(data_dir, scene.HEIGHTS)
    (data_dir / "notes.txt").write_text("not a file of the node's")
    if program.offers("--append"):  # folders of snapshots came in the same release
        (snapshot := folder / "snapshots").mkdir()
        shutil.copy(scene.OPENING, snapshot)
        shutil.copy(scene.CLOSING, snapshot)
    seen = {"json": {}, "manifests": {}, "tables": {}}
    for output in filter(program.offers, formats):
        out = folder / output
        flags = ["--out", out, "--snapshot", snapshot, "--format", output, "--statuses"]
        summary = _json_of(program, "backfill", data_dir, *flags)
        manifest = json.loads((out / "manifest.json").read_text())
        seen["json"][f"backfill {output}"] = shape_of([summary])
        seen["manifests"][output] = shape_of([manifest])
        for file in manifest["files"]:
            name = f"{output} {file['dataset']} in {PurePosixPath(file['path']).parent}"
            seen["tables"][name] = _columns(out / file["path"])
        if output == "parquet" and program.offers("book"):
            seen["json"]["book"] = shape_of([_json_of(program, "book", out, "BTC", "--at", 1005)])
    return seen


def observe_nautilus(program, folder):
    return observe_datasets(program, folder, ["nautilus"])


def _columns(path):
    """Return each column's type, or in a CSV file its position."""
    if path.suffix == ".parquet":
        import pyarrow.parquet

        return {field.name: str(field.type) for field in pyarrow.parquet.read_schema(path)}
    if path.suffix == ".npz":
        import numpy

        fields = numpy.load(path)["data"].dtype.fields
        return {name: f"{kind} at byte {offset}" for name, (kind, offset) in fields.items()}
    with gzip.open(path, "rt") as file:
        return {name: place for place, name in enumerate(file.readline().strip().split(","))}
