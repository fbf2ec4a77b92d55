"""Steady writes to a large index, while its oldest data is merged."""
import re
import statistics
import time
from pathlib import Path
from typing import NamedTuple

from cluster import Cluster
from report import Options, Report, progress
from session import Session
from sides import BTREE, MVPBT, Side

SMALLEST = 10_000_000
WRITES_PER_SECOND = 10_000
BATCH = 2_000
MOST_BATCHES_BEFORE = 1_500

# The oldest data of an index of 112 MB or more is merged once newer partitions
# end one in this many of its rows. The loading deletes almost so many, and the
# measured updates end the rest.
GARBAGE_RATIO = 13
ENDS_LEFT = 20_000

# Only the loading goes without WAL.
LOADING = """
wal_level = minimal
max_wal_senders = 0
maintenance_work_mem = 2GB
autovacuum = off
"""

# Inserts and updates of the key take turns. They are timed in the server, with
# their commits, where no round trip hides what the index costs.
WRITER = f"""
CREATE PROCEDURE write_batch(new bigint, old bigint, INOUT taken float8[] DEFAULT NULL)
LANGUAGE plpgsql AS $$
DECLARE
    began timestamptz := clock_timestamp();
    start timestamptz;
BEGIN
    FOR i IN 1..{BATCH} LOOP
        start := clock_timestamp();
        IF i % 2 = 0 THEN
            INSERT INTO t VALUES (hashint8extended(new + i, 0), new + i);
        ELSE
            UPDATE t SET k = hashint8extended(-n, 0) WHERE k = hashint8extended(old + i, 0);
            ASSERT FOUND;
        END IF;
        COMMIT;
        taken[i] := 1e6 * date_part('epoch', clock_timestamp() - start);
        IF i % 100 = 0 THEN
            PERFORM pg_sleep_until(began + i * interval '1 s' / {WRITES_PER_SECOND});
        END IF;
    END LOOP;
END $$"""


class Writer:
    """Updates the rows that the loading left, in turn. Their keys are random."""

    def __init__(self, s: Session, built: int, deleted: int) -> None:
        self.s = s
        self.new = self.built = built
        self.old = deleted
        self.pid = s.run("SELECT pg_backend_pid()")
        s.index_scans_only()
        s.run(WRITER)

    def batch(self) -> list[float]:
        assert self.old + BATCH <= self.built, "every row has been updated"
        taken: list[float] = self.s.run(f"CALL write_batch({self.new}, {self.old})")
        self.new += BATCH
        self.old += BATCH
        return taken


class Window(NamedTuple):
    """How many batches came before the measurement, and how many it had."""
    before: int
    during: int


def _private_megabytes(pid: int) -> float:
    found = re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0


def _load(cluster: Cluster, side: Side, built: int, deleted: int) -> None:
    with cluster.running(side._replace(settings=LOADING)) as s:
        progress(f"{side.name}: loading {built} rows")
        s.run(f"CREATE TABLE t USING {side.table_method} AS SELECT hashint8extended(n, 0) k, n"
              f" FROM (SELECT generate_series(1::bigint, {built}) n) numbers")
        progress(f"{side.name}: building")
        s.run(f"CREATE INDEX t_k ON t USING {side.index_method} (k)")
        progress(f"{side.name}: deleting {deleted} rows")
        s.run(f"DELETE FROM t WHERE n <= {deleted}")
        s.run("CHECKPOINT")
        s.run("VACUUM (ANALYZE) t")
        while side is MVPBT and s.run("SELECT pg_sleep(1) IS NULL OR count(*) > 0"
                                      " FROM mvpbt_stat_merges"):
            time.sleep(1)


def _add_latencies(report: Report, case: str, side: Side, writer: Writer,
                   taken: list[float]) -> None:
    taken.sort()
    for name, value in (("mean", statistics.fmean(taken)),
                        ("p99.9", taken[len(taken) * 999 // 1000]), ("longest", taken[-1])):
        report.add(f"{case}, {name}", side.name, "us", [value])
    report.add(f"{case}, writes", side.name, "count", [len(taken)])
    report.add(f"{case}, writer's memory", side.name, "MB", [_private_megabytes(writer.pid)])


def _during_merge(report: Report, case: str, writer: Writer, rows: int) -> Window:
    watch = Session()
    oldest, entries, size = watch.rows(
        "SELECT partition, entries, pages * 8192 FROM mvpbt_partitions('t_k') LIMIT 1")[0]
    assert entries == writer.built, "the oldest data was merged during the loading"
    merging = ("SELECT count(*) > 0 FROM mvpbt_stat_merges"
               f" WHERE bytes_done + bytes_left > {size} / 2")
    before = 0
    while not watch.run(merging):
        assert before < MOST_BATCHES_BEFORE, "the oldest data is not merged"
        writer.batch()
        before += 1

    began = time.perf_counter()
    taken: list[float] = []
    ratios = []
    memory = [0.0]
    while not taken or watch.run(merging):
        taken += writer.batch()
        ratios.append(float(watch.run("SELECT pg_relation_size(indexrelid)::float8 / (live_bytes"
                                      " + history_bytes + log_bytes) FROM mvpbt_stat_indexes")))
        memory += [_private_megabytes(pid) for pid, in watch.rows(
            "SELECT pid FROM pg_stat_activity WHERE backend_type = 'mvpbt worker'")]
    seconds = time.perf_counter() - began
    _add_latencies(report, case, MVPBT, writer, taken)
    assert not watch.run(f"SELECT count(*) FROM mvpbt_pieces('t_k') WHERE piece = {oldest}"), \
        "the oldest data has not been merged"
    assert not watch.errors(), watch.errors()
    report.add(f"{case}, merge", MVPBT.name, "ns a row", [seconds * 1e9 / rows])
    report.add(f"{case}, worker's memory", MVPBT.name, "MB", [max(memory)])
    report.add(f"{case}, file", MVPBT.name, "times its live pages", ratios)
    return Window(before, len(taken) // BATCH)


def _at_size(report: Report, rows: int) -> None:
    """B-tree is measured over the same writes as MV-PBT was."""
    built = rows * GARBAGE_RATIO // (GARBAGE_RATIO - 1)
    deleted = built // GARBAGE_RATIO - ENDS_LEFT
    case = f"{rows} rows"
    window = Window(0, 0)
    for side in MVPBT, BTREE:
        cluster = Cluster()
        _load(cluster, side, built, deleted)
        with cluster.running(side) as s:
            progress(f"{side.name}: writing")
            s.run("CREATE EXTENSION pg_prewarm; SELECT pg_prewarm('t_k')")
            writer = Writer(s, built, deleted)
            if side is MVPBT:
                window = _during_merge(report, case, writer, rows)
            else:
                for _ in range(window.before):
                    writer.batch()
                _add_latencies(report, case, side, writer,
                               [us for _ in range(window.during) for us in writer.batch()])
        cluster.remove()


def large_merge(report: Report, options: Options) -> None:
    """Writes while the oldest data is merged, at 10 million rows and at --rows."""
    for rows in sorted({SMALLEST, options.rows or options.pick(100_000_000, SMALLEST)}):
        assert rows >= SMALLEST, "a smaller index is merged by another rule"
        _at_size(report, rows)
