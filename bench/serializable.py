"""How often serializable transactions on random keys abort each other."""
import re
import subprocess

from cluster import shared_cluster
from report import Options, Report
from sides import BTREE, MVPBT, Side


def _share_aborted(side: Side, turns: int) -> float:
    script = ("\\set a random(1, 10000)\n\\set b random(1, 10000)\n"
              "BEGIN ISOLATION LEVEL SERIALIZABLE;\n"
              f"SELECT v FROM {side.table} WHERE k = :a;\n"
              f"UPDATE {side.table} SET v = v + 1 WHERE k = :b;\nCOMMIT;\n")
    output = subprocess.run(["pgbench", "-n", "-Mprepared", "-f-", "-c8", f"-t{turns}"],
                            input=script, text=True, capture_output=True, check=True).stdout
    failed = re.search(r"failed transactions: (\d+)", output)
    assert failed, output
    return 100 * int(failed[1]) / (8 * turns)


def aborts(report: Report, options: Options) -> None:
    """The share of serializable transactions that abort."""
    with shared_cluster() as s:
        for side in BTREE, MVPBT:
            s.create(side, "SELECT i k, 0 v FROM generate_series(1, 10000) i")
            s.index(side, "(k) INCLUDE (v)")
            s.vacuum(side)
            report.add("8 clients", side.name, "% aborted",
                       [_share_aborted(side, options.pick(2000, 200)) for _ in range(3)])
