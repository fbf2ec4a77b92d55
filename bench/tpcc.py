"""What the two TPC-C drivers share: goodput, counters and consistency."""
import turns
from compare import Figures, check_indexes
from session import Session
from sides import Side

# Conditions 1 to 4 of the specification's clause 3.3.2; each query finds violations.
CONDITIONS = [
    """SELECT w_id FROM warehouse JOIN (SELECT d_w_id, sum(d_ytd) FROM district GROUP BY 1) d
       ON d_w_id = w_id WHERE abs(w_ytd - sum) > 0.5""",
    """SELECT d_w_id, d_id FROM district WHERE {last_order} IS DISTINCT FROM
       (SELECT max(o_id) FROM {orders} WHERE o_w_id = d_w_id AND o_d_id = d_id)
       OR {last_order} <>
       (SELECT max(no_o_id) FROM new_order WHERE no_w_id = d_w_id AND no_d_id = d_id)""",
    """SELECT no_w_id, no_d_id FROM new_order GROUP BY 1, 2
       HAVING max(no_o_id) - min(no_o_id) + 1
       <> count(*) + ({unused} BETWEEN min(no_o_id) AND max(no_o_id))::int""",
    """(SELECT o_w_id, o_d_id, sum(o_ol_cnt) FROM {orders} GROUP BY 1, 2)
       EXCEPT (SELECT ol_w_id, ol_d_id, count(*) FROM order_line GROUP BY 1, 2)""",
]


def check(names: dict[str, str], s: Session, side: Side) -> None:
    """names fills in the conditions: what the driver calls and counts in its own way."""
    for number, condition in enumerate(CONDITIONS, 1):
        violations = s.rows(condition.format(**names))
        assert not violations, f"{side.name} breaks condition {number}: {violations}"
    check_indexes(s, side)


def new_orders(s: Session) -> int:
    """Rises by those that commit, whatever a driver claims."""
    return int(s.run("SELECT sum(d_next_o_id) FROM district"))


def counters(s: Session, side: Side, case: str, orders: int) -> Figures:
    """What the server has counted since pg_stat_reset(), once the driver has left."""
    while s.run("SELECT count(*) FROM pg_stat_activity WHERE application_name LIKE 'dbt2%'"):
        turns.sleep(0.1)
    pages, = s.rows("SELECT sum(heap_blks_hit + heap_blks_read), sum(idx_blks_hit + idx_blks_read),"
                    " sum(heap_blks_read), sum(idx_blks_read) FROM pg_statio_user_tables")
    figures = {f"{unit}/order": count / orders for unit, count in zip(
        ("table pages", "index pages", "table pages read", "index pages read"), pages)}
    if side.index_method == "mvpbt":
        figures["bytes written/inserted"] = s.run(
            "SELECT sum(bytes_written) / sum(bytes_inserted) FROM mvpbt_stat_indexes")
        for name in "bloom", "prefix_bloom":
            figures[f"{name}: % false positives"] = s.run(
                f"SELECT 100 * sum({name}_false_positives) / nullif(sum({name}_false_positives"
                f" + skipped_by_{name}), 0) FROM mvpbt_stat_indexes")
            figures[f"{name}: % of pages"] = s.run(
                f"SELECT 100 * sum({name}_pages) / sum(pages) FROM mvpbt_stat_indexes,"
                " mvpbt_partitions(indexrelid) WHERE kind = 'main'")
    return {(case, unit): [float(figure)] for unit, figure in figures.items() if figure}
