"""A driver that runs in the background, and the rate at which it gets work done."""
import os
import signal
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Callable, Iterator, Optional, Sequence

import turns


def scratch() -> Path:
    return Path(tempfile.mkdtemp(dir=os.environ["MVPBT_WORK"]))


@contextmanager
def driving(command: Sequence[object], home: Path, cwd: Optional[Path] = None) -> Iterator[None]:
    """The command must outlast the block. Its output goes to home/output."""
    with open(home / "output", "w") as output:
        process = subprocess.Popen([str(word) for word in command], cwd=cwd or home,
                                   stdout=output, stderr=output, start_new_session=True)
    try:
        yield
        assert process.poll() is None, (home / "output").read_text()[-3000:]
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def rates(done: Callable[[], int], runs: int, seconds: float) -> list[float]:
    """What done() gains each second, in so many runs."""
    marks = [(done(), turns.now())]
    for _ in range(runs):
        turns.sleep(seconds)
        marks.append((done(), turns.now()))
    return [(b[0] - a[0]) / (b[1] - a[1]) for a, b in zip(marks, marks[1:])]


@contextmanager
def pgbench(*arguments: object) -> Iterator[Callable[[], int]]:
    """Gives a count of the transactions so far, which are the lines of its logs."""
    home = scratch()
    read: dict[Path, int] = {}
    lines = 0

    def done() -> int:
        nonlocal lines
        for path in home.glob("pgbench_log*"):
            with open(path, "rb") as log:
                log.seek(read.get(path, 0))
                lines += log.read().count(b"\n")
                read[path] = log.tell()
        return lines

    with driving(["pgbench", "-n", "-Mprepared", "-T86400", "-l", *arguments], home):
        yield done
    assert "abort" not in (output := (home / "output").read_text()), output
