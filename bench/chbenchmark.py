"""CH-benCHmark through BenchBase: TPC-C beside one stream of its 22 queries."""
import os
import re
import subprocess
from collections import deque
from functools import partial
from pathlib import Path
from typing import Iterator

import load
import plots
import tpcc
import turns
from cluster import Cluster
from compare import Figures, check_errors, compare
from report import Options, Report, progress
from session import Session
from sides import PAIR, Side

TRANSACTIONS = {"NewOrder": 45, "Payment": 43, "OrderStatus": 4, "Delivery": 4, "StockLevel": 4}
MIXES = {"tpcc": TRANSACTIONS, "chbenchmark": {f"Q{i}": 1 for i in range(1, 23)}}
CHECK = partial(tpcc.check, {"orders": "oorder", "last_order": "d_next_o_id - 1", "unused": "0"})

# The columns that the queries read of the tables that TPC-C changes.
COVERED = {
    "order_line": "ol_i_id, ol_supply_w_id, ol_delivery_d, ol_quantity, ol_amount",
    "oorder": "o_c_id, o_entry_d, o_carrier_id, o_ol_cnt",
    "stock": "s_quantity, s_order_cnt",
    "customer": "c_last, c_city, c_state, c_phone, c_balance",
}


def _configuration(benchmarks: list[str], warehouses: int, terminals: int, work: str) -> str:
    weights = types = ""
    for name in benchmarks:
        weights += f'<weights bench="{name}">{",".join(map(str, MIXES[name].values()))}</weights>'
        types += f'<transactiontypes bench="{name}">' + "".join(
            f"<transactiontype><name>{kind}</name></transactiontype>" for kind in MIXES[name]
        ) + "</transactiontypes>"
    if len(benchmarks) == 1:
        weights = weights.replace(f' bench="{benchmarks[0]}"', "")
        types = types.replace(f' bench="{benchmarks[0]}"', "")
    return f"""<?xml version="1.0"?><parameters>
<type>POSTGRES</type><driver>org.postgresql.Driver</driver>
<url>jdbc:postgresql://127.0.0.1:{os.environ["PGPORT"]}/postgres?reWriteBatchedInserts=true</url>
<username>postgres</username><password>{os.environ["PGPASSWORD"]}</password>
<isolation>TRANSACTION_READ_COMMITTED</isolation><randomSeed>1</randomSeed>
<scalefactor>{warehouses}</scalefactor><terminals>{terminals}</terminals>
<works><work><rate>unlimited</rate>{work}{weights}</work></works>{types}</parameters>"""


def _command(options: Options, home: Path, benchmarks: list[str], terminals: int, work: str,
             *actions: str) -> list[str]:
    (home / "run.xml").write_text(_configuration(benchmarks, options.pick(8, 1), terminals, work))
    return ["java", "-jar", "benchbase.jar", "-b", ",".join(benchmarks), "-c", f"{home}/run.xml",
            "-d", str(home), *(f"--{action}=true" for action in actions)]


def _run(options: Options, benchmarks: list[str], work: str, *actions: str) -> Iterator[str]:
    """Gives BenchBase's output, line by line as it comes."""
    last: deque[str] = deque(maxlen=50)
    with subprocess.Popen(_command(options, load.scratch(), benchmarks, 1, work, *actions),
                          cwd=options.benchbase, text=True, stdout=subprocess.PIPE) as process:
        assert process.stdout
        for line in process.stdout:
            last.append(line)
            yield line
    assert process.returncode == 0, "".join(last)


def _trial(options: Options, case: str, s: Session, side: Side) -> Figures:
    """A serial run has each query twice. Both rates are taken from its first to its last."""
    home = load.scratch()
    marks = []
    output = ""
    with load.driving(_command(options, home, ["tpcc"], 4, "<time>86400</time>", "execute"),
                      home, options.benchbase):
        turns.sleep(options.pick(8, 3))
        for line in _run(options, ["chbenchmark"], "<serial>true</serial>", "execute"):
            output += line
            if "PHASE START" in line or "Rate limited reqs/s" in line:
                marks.append((tpcc.new_orders(s), turns.now()))
    assert re.search(r"Unexpected SQL Errors:\S*\s+<EMPTY>", output), output[-3000:]
    check_errors(s.errors())
    (before, start), (after, end) = marks
    minutes = (end - start) / 60
    return {(case, "queries/min"): [2 * len(MIXES["chbenchmark"]) / minutes],
            (case, "new orders/min"): [(after - before) / minutes]}


def _cover(s: Session) -> None:
    """Gives the primary keys INCLUDE columns, and puts back the foreign keys on them."""
    for table, columns in COVERED.items():
        key = s.run("SELECT pg_get_constraintdef(oid) FROM pg_constraint"
                    f" WHERE conname = '{table}_pkey'")
        references = s.rows(
            "SELECT format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname,"
            f" pg_get_constraintdef(oid)) FROM pg_constraint WHERE confrelid = '{table}'::regclass")
        s.run(f"ALTER TABLE {table} DROP CONSTRAINT {table}_pkey CASCADE,"
              f" ADD {key} INCLUDE ({columns})")
        for statement, in references:
            s.run(statement)


def _load(options: Options) -> Cluster:
    progress("loading BenchBase's data")
    data = Cluster()
    with data.running():
        list(_run(options, list(MIXES), "<time>1</time>", "create", "load"))
    return data


def ch(report: Report, options: Options) -> None:
    """CH-benCHmark in the paper's regime, with default and covering indexes."""
    data = _load(options)
    regime = data.paper_regime(share=12)
    for case in "default indexes", "covering indexes":
        if case == "covering indexes":
            with data.running() as s:
                _cover(s)
        compare(report, data, regime, PAIR, partial(_trial, options, case), CHECK,
                repeats=options.pick(3, 1))
    data.remove()
    plots.bars(report, "queries/min", "new orders/min")
