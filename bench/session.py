"""A connection, and ways to time a query."""
import re
from pathlib import Path
from typing import Any

import psycopg2

import turns
from sides import Side


class Session:
    def __init__(self) -> None:
        self.connection = psycopg2.connect("")
        self.connection.autocommit = True

    def close(self) -> None:
        self.connection.close()

    def rows(self, sql: str) -> list[Any]:
        with self.connection.cursor() as cursor:
            cursor.execute(sql)
            return list(cursor) if cursor.description else []

    def run(self, sql: str) -> Any:
        """Returns the first column of the first row, if there is one."""
        rows = self.rows(sql)
        return rows[0][0] if rows else None

    def seconds(self, sql: str) -> float:
        start = turns.now()
        self.run(sql)
        return turns.now() - start

    def loop(self, count: int, body: str) -> float:
        """Seconds for each turn of a loop inside the server."""
        return self.seconds(f"DO $$ DECLARE x bigint; BEGIN FOR i IN 1..{count}"
                            f" LOOP {body}; END LOOP; END $$") / count

    def create(self, side: Side, rows: str, options: str = "") -> None:
        self.run(f"DROP TABLE IF EXISTS {side.table}")
        self.run(f"CREATE TABLE {side.table} USING {side.table_method}"
                 f" {options} AS {rows}")

    def index(self, side: Side, definition: str) -> float:
        return self.seconds(f"CREATE INDEX {side.table}_i ON {side.table}"
                            f" USING {side.index_method} {definition}")

    def vacuum(self, side: Side) -> None:
        """Pages turn all-visible only once their commits are on disk."""
        self.run("CHECKPOINT")
        self.run(f"VACUUM ANALYZE {side.table}")

    def scan_node(self, sql: str) -> dict[str, Any]:
        node: dict[str, Any] = self.run(
            f"EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {sql}")[0]["Plan"]
        while "Relation Name" not in node:
            node = node["Plans"][0]
        return node

    def errors(self) -> list[str]:
        """The errors in the log of this session's server."""
        log = Path(self.run("SHOW data_directory")).parent / "log"
        return re.findall(r"\b(?:ERROR|PANIC):  (.*)", log.read_text())

    def index_scans_only(self) -> None:
        self.run("SET enable_seqscan = off; SET enable_bitmapscan = off")


def old_snapshot() -> Session:
    session = Session()
    session.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    return session
