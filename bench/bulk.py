"""Experiments on large tables that hold still."""
import threading

from report import Report
from session import BTREE, MVPBT, Session

NO_VACUUM = "WITH (autovacuum_enabled = off)"


def shuffled(rows: int, columns: str = "i AS k, i % 1000 AS v") -> str:
    return (f"SELECT {columns} FROM generate_series(1, {rows}) i"
            " ORDER BY hashint4(i)")


def range_sum(report: Report) -> None:
    """A sum over a quarter of the keys, after updates and with no VACUUM."""
    answers = set()
    for side in BTREE, MVPBT:
        s = Session()
        s.create(side, shuffled(1_500_000, "i AS k, i % 1000 AS v,"
                                " repeat('x', 97) AS pad"), NO_VACUUM)
        s.index(side, "(k) INCLUDE (v)")
        s.run(f"UPDATE {side.table} SET v = v + 1 WHERE k % 10 = 0")
        s.run(f"ANALYZE {side.table}")
        query = f"SELECT sum(v) FROM {side.table} WHERE k <= 375000"
        pages = f"SELECT pg_stat_get_xact_blocks_fetched('{side.table}'" \
                "::regclass)"
        for choice in "chosen", "forced":
            node = s.scan_node(query)
            case = f"{choice}: {node['Node Type']}"
            s.run("BEGIN")
            before = s.run(pages)
            answers.add(s.run(query))
            report.add(case, side.name, "table pages", [s.run(pages) - before])
            s.run("COMMIT")
            if "Heap Fetches" in node:
                report.add(case, side.name, "heap fetches",
                           [node["Heap Fetches"]])
            report.add(case, side.name, "ms",
                       [s.seconds(query) * 1e3 for _ in range(9)])
            s.index_scans_only()
        s.close()
    assert len(answers) == 1, answers


def build(report: Report) -> None:
    """Build time, a fresh index's size, and an ordered scan."""
    rows = 2_000_000
    s = Session()
    s.index_scans_only()
    s.run("SET max_parallel_maintenance_workers = 0")
    for side in BTREE, MVPBT:
        s.create(side, f"SELECT i::bigint k FROM generate_series(1, {rows}) i")
        s.index(side, "(k)")
        report.add("ascending bigint", side.name, "MB", [
            s.run(f"SELECT pg_relation_size('{side.table}_i')") / 2**20])
        s.create(side, shuffled(rows), NO_VACUUM)
        s.vacuum(side)
        s.index(side, "(k)")
        report.add("serial build", side.name, "ms", [
            s.seconds(f"REINDEX INDEX {side.table}_i") * 1e3 for _ in "123"])

    # Five loads, each from the whole key range; PN fills up within each too.
    s.create(MVPBT, shuffled(0), NO_VACUUM)
    s.index(MVPBT, "(k) WITH (automerge = off)")
    for fifth in range(5):
        s.run(f"INSERT INTO {MVPBT.table} SELECT * FROM {BTREE.table}"
              f" WHERE abs(hashint4(k) % 5) = {fifth}")
        s.run(f"SELECT mvpbt_evict('{MVPBT.table}_i')")
    count = s.run(f"SELECT count(*) FROM mvpbt_partitions('{MVPBT.table}_i')"
                  " WHERE kind = 'main'")
    for side in BTREE, MVPBT:
        query = f"SELECT k FROM {side.table} ORDER BY k OFFSET {rows}"
        assert s.scan_node(query)["Heap Fetches"] == 0
        report.add(f"ordered scan ({count} partitions)", side.name, "ms",
                   [s.seconds(query) * 1e3 for _ in range(7)])
    s.close()


def peak_memory(sql: str) -> float:
    """Megabytes of private memory that a new backend adds while it runs."""
    s = Session()
    s.index_scans_only()
    status = f"/proc/{s.run('SELECT pg_backend_pid()')}/status"

    def private() -> int:
        with open(status) as lines:
            return next(int(line.split()[1]) for line in lines
                        if line.startswith("RssAnon"))

    base = peak = private()
    runner = threading.Thread(target=s.run, args=[sql])
    runner.start()
    while runner.is_alive():
        peak = max(peak, private())
        runner.join(0.001)
    s.close()
    return (peak - base) / 1024


def scale(report: Report) -> None:
    """Lookup time and backend memory at one and at ten million rows."""
    s = Session()
    s.index_scans_only()
    for rows, key, case in ((1_000_000, "i", "1M rows"),
                            (10_000_000, "i", "10M rows"),
                            (10_000_000, "1", "10M duplicates")):
        for side in BTREE, MVPBT:
            s.create(side, f"SELECT {key} k FROM generate_series(1, {rows}) i",
                     NO_VACUUM)
            s.index(side, "(k)")
            s.vacuum(side)
            sought = "1" if key == "1" else f"1 + abs(hashint4(i) % {rows})"
            lookup = f"SELECT k INTO x FROM {side.table} WHERE k = {sought}"
            report.add(f"{case}: lookup", side.name, "us",
                       [s.loop(50_000, lookup) * 1e6 for _ in range(5)])
        index = f"'{MVPBT.table}_i'"
        s.run(f"INSERT INTO {MVPBT.table} SELECT {key}"
              " FROM generate_series(1, 30000) i")
        for work, sql in (("scan", f"SELECT count(k) FROM {MVPBT.table}"),
                          ("eviction", f"SELECT mvpbt_evict({index})"),
                          ("merge", f"SELECT mvpbt_merge({index})")):
            report.add(f"{case}: {work}", MVPBT.name, "MB", [peak_memory(sql)])
    s.close()
