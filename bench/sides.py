"""The sides that are compared."""
from typing import NamedTuple


class Side(NamedTuple):
    name: str
    table_method: str
    index_method: str
    index_options: str = ""
    settings: str = ""
    bindir: str = ""  # of another build than this tree's

    @property
    def table(self) -> str:
        """Its table, where the sides share a database."""
        return f"{self.table_method}_{self.index_method}"

    @property
    def library(self) -> str:
        return "" if self.index_method == "btree" else self.index_method


BTREE = Side("B-tree", "heap", "btree")
PBT = Side("PBT", "heap", "mvpbt")
MVPBT = Side("MV-PBT", "mvpbt_heap", "mvpbt")
LSM3 = Side("lsm3", "heap", "lsm3")

PAIR = [BTREE, MVPBT]

WITHOUT_GC = MVPBT._replace(name="MV-PBT without GC", settings="mvpbt.gc = off")
ABLATIONS = [
    WITHOUT_GC,
    MVPBT._replace(name="MV-PBT without versions", index_options="version_aware = off"),
    MVPBT._replace(name="MV-PBT without filters", index_options="bloom_bits_per_key = 0"),
    MVPBT._replace(name="MV-PBT without prefix filter", index_options="prefix_columns = 0"),
]
