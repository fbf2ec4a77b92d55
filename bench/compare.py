"""Running one workload on every side, each in a cluster of its own."""
import os
import threading
from contextlib import ExitStack, closing
from functools import partial
from typing import Callable

import turns
from cluster import CACHED, Cluster, Regime
from report import Report, progress
from session import Session
from sides import Side

# What a trial measures: the runs for each case and unit.
Figures = dict[tuple[str, str], list[float]]
Trial = Callable[[Session, Side], Figures]
Check = Callable[[Session, Side], None]

UNMEASURED = Regime("unmeasured", 512)


def swap_indexes(s: Session, side: Side) -> None:
    """Foreign keys need B-tree, so they go; keys become unique indexes on every side."""
    definitions = s.rows("SELECT pg_get_indexdef(indexrelid) FROM pg_stat_user_indexes")
    for statement, in s.rows(
            "SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname)"
            " FROM pg_constraint JOIN pg_stat_user_tables ON relid = conrelid"
            " WHERE contype IN ('f', 'p', 'u') ORDER BY contype"):
        s.run(statement)
    for index, in s.rows("SELECT indexrelid::regclass::text FROM pg_stat_user_indexes"):
        s.run(f"DROP INDEX {index}")
    for table, in s.rows("SELECT relid::regclass::text FROM pg_stat_user_tables"):
        s.run(f"ALTER TABLE {table} SET ACCESS METHOD {side.table_method}")
    for definition, in definitions:
        s.run(definition.replace(" USING btree ", f" USING {side.index_method} ")
              + f" WITH ({side.index_options})" * bool(side.index_options))
    s.run("CHECKPOINT")
    s.run("VACUUM (FREEZE, ANALYZE)")


def check_indexes(s: Session, side: Side) -> None:
    if side.index_method == "mvpbt":
        problems = s.rows("SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes")
        assert not problems, problems


def _read_everything(s: Session) -> None:
    s.run("CREATE EXTENSION pg_prewarm")
    s.run("SELECT pg_prewarm(relid) FROM pg_stat_user_tables UNION ALL"
          " SELECT pg_prewarm(indexrelid) FROM pg_stat_user_indexes")


def _drop_cache_each_second(cluster: Cluster) -> None:
    while True:
        cluster.drop_cache()
        turns.sleep(1)


def _play(cluster: Cluster, regime: Regime, side: Side, trial: Trial) -> Figures:
    if regime.drops_cache:
        threading.Thread(target=_drop_cache_each_second, args=[cluster], daemon=True).start()
    return trial(Session(), side)


def _run_sides(original: Cluster, regime: Regime, sides: list[Side], trial: Trial, check: Check,
               turn: float) -> list[Figures]:
    clusters = {side: Cluster(original) for side in sides}
    for side, cluster in clusters.items():
        progress(f"{regime.name}: preparing {side.name}")
        with cluster.running(side, UNMEASURED) as s:
            swap_indexes(s, side)
    os.sync()

    with ExitStack() as stack:
        players = []
        for side, cluster in clusters.items():
            s = stack.enter_context(cluster.running(side, regime))
            if regime is CACHED:
                _read_everything(s)
            players.append(stack.enter_context(closing(turns.Player(
                cluster.postmaster(), partial(_play, cluster, regime, side, trial)))))
        results = turns.take_turns(players, turn, regime.name)

    for side, cluster in clusters.items():
        progress(f"{regime.name}: checking {side.name}")
        with cluster.running(side, UNMEASURED) as s:
            s.run("SET maintenance_work_mem = '512MB'")
            check(s, side)
        cluster.remove()
    return results


def compare(report: Report, original: Cluster, regime: Regime, sides: list[Side], trial: Trial,
            check: Check = check_indexes, turn: float = 0.25, repeats: int = 1) -> None:
    """Each repeat starts from the original. A trial takes its time from turns.now()."""
    runs: dict[tuple[str, str], dict[Side, list[float]]] = {}
    for _ in range(repeats):
        for side, figures in zip(sides, _run_sides(original, regime, sides, trial, check, turn)):
            for name, values in figures.items():
                runs.setdefault(name, {}).setdefault(side, []).extend(values)
    for (case, unit), by_side in runs.items():
        for side, values in by_side.items():
            report.add(case, side.name, unit, values)
