"""How often serializable transactions on random keys abort each other."""
import re
import subprocess

from report import Report
from session import BTREE, MVPBT, Session


def aborts(report: Report) -> None:
    s = Session()
    for side in BTREE, MVPBT:
        s.create(side, "SELECT i k, 0 v FROM generate_series(1, 10000) i")
        s.index(side, "(k) INCLUDE (v)")
        s.vacuum(side)
        script = ("\\set a random(1, 10000)\n\\set b random(1, 10000)\n"
                  "BEGIN ISOLATION LEVEL SERIALIZABLE;\n"
                  f"SELECT v FROM {side.table} WHERE k = :a;\n"
                  f"UPDATE {side.table} SET v = v + 1 WHERE k = :b;\nCOMMIT;\n")
        shares = []
        for _ in range(3):
            output = subprocess.run(
                ["pgbench", "-n", "-Mprepared", "-f-", "-c8", "-t2000"],
                input=script, text=True, capture_output=True, check=True).stdout
            failed = re.search(r"failed transactions: (\d+)", output)
            assert failed, output
            shares.append(int(failed[1]) / 160)
        report.add("8 clients", side.name, "% aborted", shares)
    s.close()
