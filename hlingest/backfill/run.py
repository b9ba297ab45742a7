"""Runs a backfill from start to end. The dataset is not changed until the final commit."""

from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from hlingest import __version__
from hlingest.backend import choose_backend
from hlingest.backfill import coverage, ownership, version1
from hlingest.backfill.books.snapshots import head_of
from hlingest.backfill.dataset.commit import (
    commit,
    discard_work,
    finish_commit,
    locked,
    refuse_foreign,
)
from hlingest.backfill.dataset.folder import DatasetFolder, open_folder
from hlingest.backfill.dataset.manifest import (
    CLOSING,
    MANIFEST,
    RESUME,
    VERSION,
    GapRecord,
    Manifest,
    Resume,
    Written,
)
from hlingest.backfill.format_table import FORMATS
from hlingest.backfill.formats.sinks import Staged, format_module
from hlingest.backfill.job import BackfillRequest, Job, SnapshotFile, Window
from hlingest.backfill.plan import plan
from hlingest.backfill.runner import Runner
from hlingest.backfill.sources import Sources, find_sources, refuse_own_snapshot, without_finished
from hlingest.backfill.summary import add_run, count_rows, openings_of
from hlingest.backfill.work import Done, Machines, connect, work
from hlingest.errors import HlingestError, InputError, UsageError, printable
from hlingest.extras import require_extra
from hlingest.inputs.archive import Archive, describe_skipped, group_by_stream
from hlingest.inputs.input_opener import InputOpener
from hlingest.inputs.remote import Remote
from hlingest.node import novelties
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.offline.moments import Moment, extent_of, literal_moment, parse_moment
from hlingest.offline.snapshots import height_in


class Result(NamedTuple):
    """The dataset's manifest after a backfill, with what the command reports about the run."""

    manifest: Manifest
    warnings: list[str]
    gaps: list[GapRecord]  # this field and those below cover only this run
    problems: list[Problem]
    seconds: float  # spent reading blocks and writing rows, without loading snapshots


def backfill(request: BackfillRequest, machines: Machines, *, overwrite: bool) -> Result:
    """Writes or extends the dataset that the request describes, while holding the dataset's lock.

    First completes any commit that a killed run has left half done.
    """
    if extra := FORMATS[request.format].extra:
        require_extra(extra, f"--format {request.format}")
    if request.append and overwrite:
        raise UsageError("--append keeps the dataset and --overwrite replaces it; choose one")
    folder = open_folder(request.out)
    work_folder = folder.work_folder(request.settings.work_dir)
    with locked(folder, work_folder):
        try:
            work_folder.mkdir(parents=True, exist_ok=True)
            has_finished = finish_commit(folder, work_folder)
            work_folder.mkdir(parents=True, exist_ok=True)
            result = _Run(request, folder, work_folder, overwrite=overwrite).run(machines)
            if has_finished:
                result.warnings.insert(0, "a killed run's files have now been moved in")
            return result
        except OSError as error:
            raise HlingestError(
                f"cannot write to {folder}: {error}; the same command goes on"
            ) from error
        except (InputError, UsageError):
            ownership.tidy(folder, work_folder)
            raise


class _Run:
    """The steps of one backfill, and the state that they share."""

    def __init__(
        self, request: BackfillRequest, folder: DatasetFolder, work: Path, *, overwrite: bool
    ) -> None:
        self._request, self._folder, self._work, self._overwrite = request, folder, work, overwrite
        self._input_opener = InputOpener(work, Remote(request.requester_pays))
        self._warnings: list[str] = []
        self._old = folder.manifest()
        self._ours = self._old.own_paths() if self._old else set()
        self._base = self._old if request.append else None  # what the new rows are added to
        self._migrated: list[Written] = []

    def run(self, machines: Machines) -> Result:
        request, old = self._request, self._old
        sources = find_sources(request, self._folder, old, self._input_opener)
        if sources.arriving:
            self._note_arriving(sources)
        if old and old.run_id == sources.run_id and self._is_finished(old):
            return self._nothing_done(old, "this run was finished before")
        is_current = self._base and self._base.version == VERSION
        resume = ownership.read_resume(self._folder) if is_current else Resume()
        listing = without_finished(sources.listing, resume.finished)
        if self._base and not listing.files:
            return self._nothing_done(self._base, "the input has nothing new")
        self._warnings += coverage.grown_files(listing, resume)
        stocked = self._input_opener.stock(listing)
        read = {(each.path, each.bytes) for each in self._base.inputs} if self._base else set()
        spent = {file for file in stocked.files if (file.path, file.size) in read}
        is_parquet = request.format == "parquet"
        archive = group_by_stream(
            stocked, self._input_opener.open, spent, reads_misc_events=is_parquet
        )
        archive.skipped += sources.snapshots.skipped
        is_repeat = old and old.version == 1 and old.run_id == self._version_1_id(archive, sources)
        if old and is_repeat and not request.append and self._is_finished(old):
            return self._nothing_done(old, "this run was finished before")
        self._check_output_folder(archive, sources)
        job, manifest = self._begin(archive, resume)
        job = plan(job, archive, sources.snapshots)
        with ExitStack() as stack:
            runner = connect(job, machines, stack, self._warnings)
            ownership.take_over_work(
                job, self._folder, sources, may_discard=self._overwrite or request.append
            )
            if self._base and self._base.version == 1:
                self._migrate(job, manifest)
            done = work(job, runner, sources.snapshots, machines, manifest)
            return self._finish(job, runner, done, manifest, archive, sources)

    def _note_arriving(self, sources: Sources) -> None:
        """Warns that an input file is still being copied, and is left for the next run.

        Raises `InputError` instead if the dataset is new and no earlier hour can be read.
        """
        cause = f"{printable(sources.arriving or '', 400)} seems to be still arriving"
        if not (self._base or any(file.hour for file in sources.listing.files)):
            raise InputError(f"{cause}; run the command again once it is whole")
        self._warnings.append(f"{cause}, so its hour and the later ones are left for the next run")

    def _version_1_id(self, archive: Archive, sources: Sources) -> str:
        return version1.run_id(self._request, archive, sources.snapshots)

    def _is_finished(self, old: Manifest) -> bool:
        """Returns whether a command that has already written this dataset has nothing left to do.

        Without `--append`, if some of the dataset's files have gone, this also adds a warning and
        switches to overwriting the dataset.
        """
        if self._overwrite or self._request.append:
            return self._request.append
        if missing := ownership.missing_files(self._folder, old):
            self._warnings.append(f"{printable(missing[0], 400)} has gone, so all is written anew")
            self._overwrite = True
        return not missing

    def _nothing_done(self, manifest: Manifest, cause: str) -> Result:
        discard_work(self._folder, self._work)
        return Result(manifest, [*self._warnings, f"{cause}; nothing was done"], [], [], 0)

    def _check_output_folder(self, archive: Archive, sources: Sources) -> None:
        """Raises `UsageError` if the backfill would replace files that it has no right to replace.

        Those are files that hlingest did not write, the `--snapshot` file, and another command's
        dataset unless this one overwrites or appends. Files left by a killed backfill of dataset
        format version 1 are first recorded as hlingest's own.
        """
        folder = self._folder
        if killed := version1.unfinished(folder):
            self._ours |= {name for name in killed[1] if not self._old or name.startswith(".")}
        is_taken = self._old or (killed and killed[0] != self._version_1_id(archive, sources))
        if is_taken and not (self._overwrite or self._base):
            raise ownership.another_run(folder)
        if not self._base:
            refuse_own_snapshot(sources.snapshots, folder)
        refuse_foreign(folder, [CLOSING, RESUME], self._ours)

    def _begin(self, archive: Archive, resume: Resume) -> tuple[Job, Manifest]:
        """Creates the job and the manifest that the run starts with, before any block is read.

        With `--append`, also fetches the dataset's last snapshot, warns of files that have gone,
        and raises `UsageError` if the options or the input's layout do not match the dataset.
        """
        request, settings, base = self._request, self._request.settings, self._base

        def moment_of(flag: str, text: str | None) -> Moment | None:
            if not text:
                return None
            return parse_moment(text, flag, lambda: extent_of(archive), is_end=flag == "--to")

        window = Window(moment_of("--from", request.start), moment_of("--to", request.end))
        engine = choose_backend(settings.engine, settings.limits).name
        job = Job(
            request, window, self._work, self._input_opener, engine, archive.layout, resume, None
        )
        manifest = ownership.new_manifest(request, window, job)
        if base is None:
            return job, manifest
        ownership.check_append(self._folder, base, manifest)
        if missing := ownership.missing_files(self._folder, base):
            gone = f"{len(missing):,} of the dataset's files have gone"
            self._warnings.append(f"{gone}, such as {printable(missing[0], 400)}")
        if base.closing_snapshot:
            has_books = archive.files.keys() & {Stream.STATUSES, Stream.DIFFS}
            if has_books and base.layout.guarantees.heights != job.guarantees.heights:
                raise UsageError(
                    f"{self._folder} is from {base.layout} files, and these are {job.layout}"
                )
            closing = str(self._folder.fetch(CLOSING, self._work))
            job.start = SnapshotFile(closing, height_in(head_of(closing, self._input_opener)))
        start = base.options.start
        if base.last and window.start and window.start.formatted() != start:
            self._warnings.append("--append goes on from the dataset's end, whatever --from says")
        if base.last:
            job.window = Window(literal_moment(str(start), "") if start else None, window.end)
        options = manifest.options.model_copy(update={"snapshot": base.options.snapshot})
        options.start = job.window.start and job.window.start.formatted()
        return job, base.model_copy(deep=True, update={"options": options})

    def _migrate(self, job: Job, manifest: Manifest) -> None:
        job.resume, self._migrated = version1.migrate(self._folder, manifest, job)
        if manifest.output == "parquet":
            self._warnings.append(
                "the dataset now has format version 2; its `orders`, `stops` and `fills` begin "
                "with this run, since version 1 did not store them"
            )

    def _finish(
        self,
        job: Job,
        runner: Runner,
        done: Done,
        manifest: Manifest,
        archive: Archive,
        sources: Sources,
    ) -> Result:
        """Updates the manifest, commits the staged files, and gathers the run's warnings."""
        books, whole, resume, others = done
        before = manifest.model_copy(deep=True) if self._base else None
        archive.skipped += coverage.late_snapshots(manifest, job, sources.snapshots.found)
        add_run(manifest, job, books, whole)
        skipped, finished = coverage.account_for_files(manifest, job, archive, whole, books)
        resume.finished = coverage.finished_files(job, sources.listing, finished)
        rows = self._migrated + _with_free_names(whole.files, manifest, job)
        staged = Staged(rows, openings_of(books), before, manifest, self._fetch)
        files, obsolete, notes = format_module(job).finish(job, runner, staged)
        kept = {each.path: each for each in manifest.files if each.path not in obsolete}
        stored = {each.path: each.model_copy(update={"staged": None}) for each in files}
        manifest.files = [each for _, each in sorted((kept | stored).items())]
        count_rows(manifest)
        manifest.version, manifest.hlingest, manifest.run_id = VERSION, __version__, sources.run_id
        manifest.layout = job.layout if job.files else manifest.layout
        new = {each.path: Path(str(each.staged)) for each in files} | others
        for name, model, indent in ((RESUME, resume, None), (MANIFEST, manifest, 2)):
            new[name] = job.new_staged()
            new[name].write_text(model.model_dump_json(indent=indent) + "\n")
        commit(self._folder, self._work, new, self._ours, manifest.own_paths())
        known = {each.path for each in before.skipped} if before else set()
        newly_skipped = [
            each
            for each in skipped
            if each.path not in known and each.reason != coverage.OUT_OF_RANGE
        ]
        warnings = [*describe_skipped(newly_skipped), *self._warnings, *whole.warnings, *notes]
        warnings += novelties.warnings(whole.counts)
        warnings += coverage.shortfalls(manifest, job, whole, books)
        if before and not whole.ranges:
            warnings.append("the input has nothing new")
        gaps = [gap for gap in manifest.gaps if not (before and gap in before.gaps)]
        return Result(manifest, list(dict.fromkeys(warnings)), gaps, whole.problems, whole.seconds)

    def _fetch(self, name: str) -> Path:
        return self._folder.fetch(name, self._work)


def _with_free_names(files: list[Written], manifest: Manifest, job: Job) -> list[Written]:
    """Renames the new Parquet files whose paths are already taken, and returns all the files.

    Names come from the first block, and two runs can share a block in a layout that does not show
    where blocks end.
    """
    if job.request.format != "parquet":
        return files
    taken = {each.path for each in manifest.files}
    for file in files:
        while file.path in taken:
            file.path = file.path.replace(".parquet", "_.parquet")
        taken.add(file.path)
    return files
