"""Experiments in which one old snapshot pins every version."""
from report import Report
from session import BTREE, MVPBT, Session, Side, old_snapshot


def long_chain(report: Report) -> None:
    """Looking up a row that has been updated again and again, never HOT."""
    s = Session()
    s.index_scans_only()
    for side in BTREE, MVPBT:
        s.create(side, "SELECT i k, 0 v FROM generate_series(1, 10000) i")
        s.index(side, "(k) INCLUDE (v)")
        s.vacuum(side)
        old = old_snapshot()
        old.index_scans_only()
        lookup = f"SELECT v INTO x FROM {side.table} WHERE k = 5000"
        done = 0
        for versions in (50, 5000) if side is BTREE else (50, 5000, 50000):
            s.loop(versions - done, f"UPDATE {side.table} SET v = v + 1"
                   " WHERE k = 5000; COMMIT")
            done = versions
            turns = 300 if side is BTREE and versions > 50 else 20000
            for name, reader in ("new", s), ("old", old):
                report.add(f"{versions} versions: {name} reader", side.name,
                           "us",
                           [reader.loop(turns, lookup) * 1e6 for _ in range(5)])
        old.close()
    s.close()


def _queue_rate(side: Side, finished: int, holder: str,
                partial: bool) -> list[float]:
    s = Session()
    t = side.table
    s.create(side, "SELECT i::bigint id, 'new' status"
             " FROM generate_series(1, 1000) i")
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
    turns = 10000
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


def queue(report: Report) -> None:
    """Insert a job, delete the lowest; the rate after so many are finished."""
    for finished, holder, partial in ((100_000, "none", False),
                                      (100_000, "reader", False),
                                      (1_000_000, "writer", True)):
        case = (f"{finished} jobs; old snapshot: {holder}"
                + "; partial index" * partial)
        for side in BTREE, MVPBT:
            report.add(case, side.name, "jobs/s",
                       _queue_rate(side, finished, holder, partial))
