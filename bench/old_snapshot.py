"""Experiments in which one old snapshot pins every version."""
import plots
from cluster import shared_cluster
from report import Options, Report, progress
from session import Session, old_snapshot
from sides import BTREE, MVPBT, Side


def _chain(report: Report, s: Session, side: Side, lengths: list[int]) -> None:
    s.create(side, "SELECT i k, 0 v FROM generate_series(1, 10000) i")
    s.index(side, "(k) INCLUDE (v)")
    s.vacuum(side)
    old = old_snapshot()
    old.index_scans_only()
    # STRICT runs the query to its end, as a client's SELECT does.
    lookup = f"SELECT v INTO STRICT x FROM {side.table} WHERE k = 5000"
    for done, versions in zip([0] + lengths, lengths):
        progress(f"{side.name}: {versions} versions")
        s.loop(versions - done, f"UPDATE {side.table} SET v = v + 1 WHERE k = 5000; COMMIT")
        turns = 300 if side is BTREE and versions > 50 else 20000
        for name, reader in ("new", s), ("old", old):
            report.add(f"{versions} versions, {name} reader", side.name, "us",
                       [reader.loop(turns, lookup) * 1e6 for _ in range(5)])
    old.close()


def long_chain(report: Report, options: Options) -> None:
    """Looking up a row that is updated again and again."""
    lengths = options.pick([50, 5000, 50000], [50, 500, 5000])
    with shared_cluster() as s:
        s.index_scans_only()
        _chain(report, s, BTREE, lengths[:2])
        _chain(report, s, MVPBT, lengths)


def _queue_rate(side: Side, finished: int, holder: str, partial: bool) -> list[float]:
    s = Session()
    t = side.table
    s.create(side, "SELECT i::bigint id, 'new' status FROM generate_series(1, 1000) i")
    s.run(f"CREATE SEQUENCE {t}_id START 1001 OWNED BY {t}.id")
    new = "WHERE status = 'new'" if partial else ""
    s.index(side, f"(id) {new}")
    s.run(f"ANALYZE {t}")
    s.index_scans_only()
    old = Session() if holder == "none" else old_snapshot()
    if holder == "writer":
        old.run("CREATE TEMP TABLE written AS SELECT 1")
    job = (f"INSERT INTO {t} VALUES (nextval('{t}_id'), 'new');"
           f" SELECT id INTO x FROM {t} {new} ORDER BY id LIMIT 1"
           " FOR UPDATE SKIP LOCKED;"
           f" DELETE FROM {t} {new + ' AND' if partial else 'WHERE'} id = x;"
           " COMMIT")
    turns = min(finished // 10, 10000)
    if side is BTREE and holder != "none":
        # Job by job, B-tree would take minutes to reach the same entries.
        s.run(f"INSERT INTO {t} SELECT nextval('{t}_id'), 'new'"
              f" FROM generate_series(1, {finished});"
              f" DELETE FROM {t} WHERE id <= {finished}")
        turns = 20
    else:
        s.loop(finished, job)
    rates = [1 / s.loop(turns, job) for _ in range(5)]
    old.close()
    s.close()
    return rates


def queue(report: Report, options: Options) -> None:
    """A job queue's rate after so many jobs are finished."""
    jobs = options.pick(100_000, 5000)
    with shared_cluster():
        for finished, holder, partial in ((jobs, "none", False), (jobs, "reader", False),
                                          (jobs, "writer", False), (jobs, "reader", True),
                                          (10 * jobs, "reader", False)):
            case = f"{finished} jobs, old snapshot: {holder}" + ", partial" * partial
            for side in BTREE, MVPBT:
                progress(f"{side.name}: {case}")
                report.add(case, side.name, "jobs/s", _queue_rate(side, finished, holder, partial))
    plots.bars(report, "jobs/s")
