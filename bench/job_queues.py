"""pg-boss and graphile-worker, installed by their own migrations, under an old snapshot."""
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Callable, Iterator

import load
import turns
from cluster import Cluster, Regime
from compare import check_indexes, check_moved
from report import ROOT, Options, Report, progress
from session import Session, old_snapshot
from sides import BTREE, MVPBT, Side

QUEUES = ["pg-boss", "graphile-worker"]
SIDES = [BTREE, MVPBT._replace(
    settings="default_table_access_method = mvpbt_heap\nmvpbt.replace_btree = on")]
REGIME = Regime("cached", 1024)

# How graphile-worker finds out that it must install itself.
NOT_INSTALLED = 'relation "graphile_worker.migrations" does not exist'


@contextmanager
def _working(queue: str, bulk: int = 0) -> Iterator[Callable[[], int]]:
    """Gives a count of the finished jobs, each of which is an empty line of the output."""
    home = load.scratch()

    def done() -> int:
        output = (home / "output").read_text()
        assert not output.strip(), output.strip()
        return len(output)

    with load.driving(["node", ROOT / "bench/job_queues.js", queue, bulk], home):
        yield done


def _wait_for(done: Callable[[], int], jobs: int) -> None:
    while (before := done()) < jobs:
        deadline = turns.now() + 30
        while done() == before:
            assert turns.now() < deadline, "the queue has stopped"
            turns.sleep(0.1)


def _age(queue: str, side: Side, jobs: int) -> Session:
    """Returns the session whose snapshot is older than all those jobs."""
    old = old_snapshot()
    # Job by job, B-tree would take many minutes to collect the same dead entries.
    with _working(queue, bulk=jobs if side is BTREE else 0) as done:
        for tenth in range(1, 11):
            _wait_for(done, jobs * tenth // 10)
            progress(f"{queue} on {side.name}: {done()} jobs")
    return old


def _rates(queue: str, side: Side, options: Options) -> list[float]:
    s = Session()
    with _working(queue) as done:
        turns.sleep(options.pick(2, 1))
        _wait_for(done, 200)
        # Autovacuum would within a minute. Until then a fresh queue has poor plans.
        s.run("ANALYZE")
        turns.sleep(0.5)
        rates = load.rates(done, 5, options.pick(1.5, 0.5))
    errors = [error for error in s.errors() if NOT_INSTALLED not in error]
    assert not errors, errors
    if side.library:
        check_moved(s)
    check_indexes(s, side)
    return rates


def job_queues(report: Report, options: Options) -> None:
    """pg-boss and graphile-worker: fresh, and after many jobs under an old snapshot."""
    jobs = options.pick(100_000, 10_000)
    cases = [(side, aged) for side in SIDES for aged in (False, True)]
    for queue in QUEUES:
        with ExitStack() as stack:
            players = []
            for side, aged in cases:
                cluster = Cluster()
                stack.callback(cluster.remove)
                stack.enter_context(cluster.running(side, REGIME))
                if aged:
                    stack.enter_context(closing(_age(queue, side, jobs)))
                players.append(stack.enter_context(closing(turns.Player(
                    cluster.postmaster(), partial(_rates, queue, side, options)))))
            results = turns.take_turns(players, 0.25, queue)
        for (side, aged), rates in zip(cases, results):
            case = f"after {jobs} jobs" if aged else "fresh"
            report.add(f"{queue}, {case}", side.name, "jobs/s", rates)
