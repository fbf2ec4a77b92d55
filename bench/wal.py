"""The WAL that updates of an indexed column write."""
import subprocess

from cluster import Cluster, Regime
from compare import adopt_tables, check_indexes
from report import Options, Report, progress
from session import Session
from sides import PAIR, Side

# Autovacuum hears of a session's work only between its statements.
UPDATES_PER_CALL = 10_000

UPDATES = """
DO $$ DECLARE ids int[]; BEGIN
    FOR i IN 1..{transactions} LOOP
        ids := ARRAY[{ids}];
        UPDATE items SET k = random() * 1e9::float8 WHERE id = ANY (ids);
        COMMIT;
    END LOOP;
END $$"""

PARTS = {"Btree": "indexes", "Generic": "indexes", "XLOG": "indexes",
         "Heap": "table", "Heap2": "table"}


def _parts(cluster: Cluster, start: str, end: str) -> dict[str, float]:
    """Without checksums, only mvpbt's new pages are XLOG records of any size."""
    statistics = subprocess.check_output(
        ["pg_waldump", "--stats", "-p", cluster.data / "pg_wal", "-s", start, "-e", end], text=True)
    parts = dict.fromkeys(PARTS.values(), 0.0)
    for line in statistics.splitlines():
        words = line.replace("(", " ").split()
        if words and words[0] in PARTS:
            parts[PARTS[words[0]]] += int(words[-2]) / 2**20
    return parts


def _load(s: Session, side: Side, rows: int) -> None:
    s.run("CREATE TABLE items (id int PRIMARY KEY, k int, note text)")
    s.run("INSERT INTO items SELECT i, random() * 1e9, repeat('x', 20)"
          f" FROM generate_series(1, {rows}) i")
    s.run("CREATE INDEX ON items (k)")
    adopt_tables(s, side)
    s.run("CHECKPOINT")


def _measure(report: Report, options: Options, side: Side, each: int) -> None:
    rows = options.pick(1_000_000, 100_000)
    case = f"{each} in a transaction"
    settings = "wal_keep_size = 8GB\n" + options.pick(
        "max_wal_size = 1GB", "max_wal_size = 96MB\nautovacuum_naptime = 6")
    cluster = Cluster()
    with cluster.running(side._replace(settings=settings), Regime("default checkpoints", 512)) as s:
        _load(s, side, rows)
        s.run("SET plan_cache_mode = force_generic_plan")
        updates = UPDATES.format(transactions=UPDATES_PER_CALL // each,
                                 ids=", ".join([f"1 + floor(random() * {rows})"] * each))
        start = s.run("SELECT pg_current_wal_insert_lsn()")
        for done in range(0, 3 * rows, UPDATES_PER_CALL):
            if done % (rows // 2) == 0:
                progress(f"{case}, {side.name}: {done} updates")
            s.run(updates)
        end = s.run("SELECT pg_current_wal_insert_lsn()")
        figures = {
            "MB of WAL": float(s.run(f"SELECT '{end}'::pg_lsn - '{start}'")) / 2**20,
            "MB of indexes": s.run("SELECT pg_indexes_size('items')") / 2**20,
            "MB of table": s.run("SELECT pg_relation_size('items')") / 2**20,
            "vacuums": s.run("SELECT autovacuum_count FROM pg_stat_user_tables")}
        check_indexes(s, side)
    for part, megabytes in _parts(cluster, start, end).items():
        figures[f"MB of WAL for the {part}"] = megabytes
    for unit, figure in figures.items():
        report.add(case, side.name, unit, [figure])
    cluster.remove()


def update_wal(report: Report, options: Options) -> None:
    """WAL of three updates of an indexed column for each row, with default checkpoints."""
    for each in 1, 10:
        for side in PAIR:
            _measure(report, options, side, each)
