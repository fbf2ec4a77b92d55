"""Reports from a covering index on changing rows, beside DuckDB on an unchanging copy."""
import json
import re
import subprocess
from pathlib import Path
from typing import Any

from cluster import shared_cluster
from load import scratch
from report import ROOT, Options, Report, progress
from session import Session, old_snapshot
from sides import MVPBT, PAIR, Side

REPEATS = 7


def _queries(rows: int) -> dict[str, str]:
    return {
        "a quarter of the keys": f"SELECT count(*), sum(n) FROM {{}} WHERE k <= {rows // 4}",
        "two filters": 'SELECT sum(price), max("at") FROM {} WHERE kind IN (2, 5, 7) AND n < 500',
        "12 groups": 'SELECT kind, count(*), sum(n), sum(price), max("at") FROM {}'
                     " GROUP BY kind ORDER BY kind",
    }


def _load(s: Session, side: Side, rows: int) -> None:
    progress(f"loading {side.name}")
    s.create(side, f"""
        SELECT i::bigint AS k, abs(hashint4(i) % 12) AS kind, abs(hashint4(-i) % 1000) AS n,
               (abs(hashint4(i + {rows}) % 100000) / 100.0)::numeric(10, 2) AS price,
               timestamp '2024-01-01' + i * interval '10 s' AS at
        FROM generate_series(1, {rows}) i""", "WITH (autovacuum_enabled = off)")
    s.index(side, "(k) INCLUDE (kind, n, price, at)")
    s.vacuum(side)


def _index_megabytes(s: Session, side: Side) -> float:
    return float(s.run(f"SELECT pg_relation_size('{side.table}_i')")) / 2**20


def _time(report: Report, s: Session, case: str, side: Side, query: str) -> list[Any]:
    """Returns the answer. The first run is not timed, and sets the table's hint bits."""
    answer = s.rows(query)
    report.add(case, side.name, "ms", [s.seconds(query) * 1e3 for _ in range(REPEATS)])
    return answer


def _duckdb(report: Report, s: Session, queries: dict[str, str]) -> None:
    progress("loading DuckDB")
    copy = scratch() / "rows.csv"
    with open(copy, "w") as out, s.connection.cursor() as cursor:
        cursor.copy_expert(
            f"COPY (SELECT * FROM {MVPBT.table} ORDER BY k) TO STDOUT (FORMAT csv)", out)
    results = json.loads(subprocess.check_output(
        ["node", str(ROOT / "bench/reports.js"), str(copy), str(REPEATS),
         *(query.format("t") for query in queries.values())]))
    copy.unlink()
    for (name, query), result in zip(queries.items(), results):
        ours = [[str(value) for value in row] for row in s.rows(query.format(MVPBT.table))]
        assert result["rows"] == ours, (result["rows"], ours)
        report.add(f"{name}, new reader", "DuckDB", "ms", result["times"])


def _every_row(report: Report, s: Session) -> None:
    """The server's own aggregate takes each row, from the table and then from the index."""
    query = f"SELECT count(k + kind + n), count(price), count(at) FROM {MVPBT.table}"
    for case, setting in ("table scan", "enable_indexscan"), ("index-only scan", "enable_seqscan"):
        s.run(f"SET {setting} = off")
        _time(report, s, f"every row, by {case}", MVPBT, query)
        s.run(f"RESET {setting}")


def _private_megabytes(s: Session) -> float:
    status = Path(f"/proc/{s.run('SELECT pg_backend_pid()')}/status").read_text()
    return int(re.findall(r"RssAnon:\s*(\d+)", status)[0]) / 1024


def _reports(report: Report, rows: int) -> None:
    queries = _queries(rows)
    with shared_cluster() as s:
        for side in PAIR:
            _load(s, side, rows)
            report.add("index, as built", side.name, "MB", [_index_megabytes(s, side)])
        old = old_snapshot()
        for side in PAIR:
            progress(f"updating {side.name}")
            s.run(f"UPDATE {side.table} SET n = n + 1 WHERE k % 10 = 0")
            s.run(f"ANALYZE {side.table}")
            report.add("index, after the update", side.name, "MB", [_index_megabytes(s, side)])
        s.run("CHECKPOINT")
        new = Session()
        for reader, session in ("new", new), ("old", old):
            for name, query in queries.items():
                answers = [_time(report, session, f"{name}, {reader} reader", side,
                                 query.format(side.table)) for side in PAIR]
                assert answers[0] == answers[1], answers
        report.add("the new reader's private memory", MVPBT.name, "MB", [_private_megabytes(new)])
        _every_row(report, new)
        _duckdb(report, s, queries)
        old.close()
        new.close()


def reports(report: Report, options: Options) -> None:
    """Three reports on 3 million rows, a tenth updated under an old snapshot; and DuckDB."""
    _reports(report, options.pick(3_000_000, 100_000))


def large_reports(report: Report, options: Options) -> None:
    """The same on 30 million rows."""
    _reports(report, options.pick(30_000_000, 300_000))
