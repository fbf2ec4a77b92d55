"""Many varied queries on the same rows, each side with its planner's own choice."""
import os
import random
import statistics
import subprocess
from contextlib import ExitStack
from pathlib import Path
from typing import Iterator, NamedTuple

from cluster import Cluster
from compare import UNMEASURED, check_moved
from report import Options, Report, progress
from session import Session
from sides import MVPBT, PAIR

SHOP = Path(__file__).parent / "shop"
FEWEST_ROUNDS = 3
MOST_ROUNDS = 9  # for a query of less than 20 ms

# Plans and runs a query again and again for 5 ms, and gives the seconds for one run.
TIMER = """
CREATE FUNCTION seconds(query text) RETURNS float8 LANGUAGE plpgsql AS $$
DECLARE
    start timestamptz := clock_timestamp();
    runs int := 0;
BEGIN
    WHILE runs = 0 OR clock_timestamp() < start + interval '5 ms' LOOP
        EXECUTE query;
        runs := runs + 1;
    END LOOP;
    RETURN extract(epoch FROM clock_timestamp() - start) / runs;
END $$"""


class Query(NamedTuple):
    family: str
    sql: str


def _values(dice: random.Random, orders: int) -> dict[str, object]:
    def spread(most: int) -> int:
        return int(most ** dice.random())

    def some(most: int) -> str:
        return ", ".join(str(dice.randint(1, most)) for _ in range(1 + spread(300)))

    return {"order": dice.randint(1, orders), "customer": dice.randint(1, orders // 8),
            "product": dice.randint(1, orders // 40), "region": dice.randint(1, 20),
            "category": dice.randrange(50), "device": dice.randrange(200), "newest": orders,
            "span": 5 * spread(orders // 20), "limit": spread(1000),
            "hex": f"{dice.getrandbits(16):04x}"[:dice.randint(1, 4)],
            "orders": some(orders), "products": some(orders // 40), "devices": some(200)}


def _queries(orders: int, variants: int) -> Iterator[Query]:
    dice = random.Random(1)
    family = ""
    for line in (SHOP / "queries.sql").read_text().splitlines():
        if line.startswith("--"):
            family = line[3:]
            continue
        for sql in dict.fromkeys(line.format(**_values(dice, orders)) for _ in range(variants)):
            yield Query(family, sql)


def _ratio(sessions: list[Session], query: Query) -> float:
    """MV-PBT's time as a multiple of B-tree's. The sides take turns."""
    results = [s.run(f"SELECT md5(string_agg(q::text, '' ORDER BY q::text)) FROM ({query.sql}) q")
               for s in sessions]
    assert results[0] == results[1], f"different rows: {query.sql}"
    timer = f"SELECT seconds($${query.sql}$$)"
    rounds: list[list[float]] = []
    while len(rounds) < FEWEST_ROUNDS or (len(rounds) < MOST_ROUNDS and max(rounds[0]) < 0.02):
        rounds.append([s.run(timer) for s in sessions])
    return float(statistics.median(ours / theirs for theirs, ours in rounds))


def _measure(report: Report, state: str, sessions: list[Session], queries: list[Query],
             step_size: int) -> None:
    """With a step size, both sides do a step of work before each query."""
    ratios: dict[Query, float] = {}
    for number, query in enumerate(queries):
        progress(f"{state}: query {number + 1} of {len(queries)}" * (number % 50 == 0))
        for s in sessions if step_size else []:
            s.run(f"CALL work({1000 + number}, {step_size})")
        ratios[query] = _ratio(sessions, query)
    for query in sorted(ratios, key=ratios.__getitem__)[-10:]:
        print(f"# {ratios[query]:.2f} {query.sql[:160]}")
    for family in dict.fromkeys(query.family for query in queries):
        report.add(f"{state}: {family}", MVPBT.name, "time / B-tree's",
                   [ratio for query, ratio in ratios.items() if query.family == family])
    report.add(f"{state}: all", MVPBT.name, "time / B-tree's", list(ratios.values()))
    report.add(f"{state}: all", MVPBT.name, "geometric mean",
               [statistics.geometric_mean(ratios.values())])
    report.add(f"{state}: all but skips", MVPBT.name, "geometric mean", [statistics.geometric_mean(
        ratio for query, ratio in ratios.items() if query.family != "skips")])


def _load(orders: int) -> list[Cluster]:
    """A cluster for each side, with the same rows and the same statistics."""
    original = Cluster()
    with original.running(regime=UNMEASURED) as s:
        script = (SHOP / "schema.sql").read_text().replace(":orders", str(orders))
        subprocess.run(["psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-o", "/dev/null"],
                       input=script, text=True, check=True)
        s.run(TIMER)
        s.run("CHECKPOINT")
        s.run("VACUUM (FREEZE, ANALYZE)")
    copy = Cluster(original)
    with copy.running(MVPBT, UNMEASURED) as s:
        for table, in s.rows("SELECT relid FROM pg_stat_user_tables ORDER BY 1"):
            s.run(f"CALL mvpbt_adopt({table})")
        check_moved(s)
    return [original, copy]


def plans(report: Report, options: Options) -> None:
    """varied queries on a shop's tables, freshly vacuumed and then changing"""
    orders = options.pick(300_000, 40_000)
    queries = list(_queries(orders, options.pick(5, 1)))
    clusters = _load(orders)
    with ExitStack() as stack:
        sessions = [stack.enter_context(cluster.running(side))
                    for cluster, side in zip(clusters, PAIR)]
        core = {min(os.sched_getaffinity(0))}
        for s in sessions:
            # Cores of a shared machine differ in speed from moment to moment.
            os.sched_setaffinity(s.connection.get_backend_pid(), core)
            s.run("VACUUM")
        _measure(report, "vacuumed", sessions, queries, 0)
        for step in range(50):
            for s in sessions:
                s.run(f"CALL work({step}, {orders // 1000})")
        _measure(report, "changing", sessions, queries, orders // 20_000)
    for cluster in clusters:
        cluster.remove()
