"""Turns a node's archived files into research datasets, with the engine of the live feed.

Read `run.py` first. It finds the input (`sources.py`), plans a job (`plan.py`), runs the job's
tasks (`work.py`) and commits their files to the dataset (`dataset/`). The tasks are in `books/`
and `fills/`, and write their rows through `formats/`. `query/` reads a finished dataset.

The package uses these terms:

- Block range: the blocks from one snapshot to the next. Each range starts from its own snapshot,
  so all ranges can be built in parallel.
- Segment: consecutive hours of book files. The books are saved after each segment, so that a
  killed run can resume there.
- Shard: a group of coins whose books one worker builds, used when block ranges are too few to
  keep the workers busy.
- Era: a span of time in which the fills, or the misc_events, come from one kind of file.
- Hour task: the task that writes the rows for one hour of an era. It needs no books.
- Staged file: an output file that waits in the work folder until the run is committed.
- Window: the blocks between `--from` and `--to`.
- Opening: a point at which all resting orders and stops are stored, so that a reader needs no
  earlier rows.
- Outcome: a task's result, stored as JSON so that a resumed run can skip the task.
"""
