#!/usr/bin/env python3
"""Sorts the differences between the expected and the actual output of PostgreSQL's suites.

Usage: server_report.py RESULTS_DIR SUITE...

Prints a summary, and writes each difference that is not noise to RESULTS_DIR/report.txt.
"""
import difflib
import re
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

RULE = re.compile(r"-+(\+-+)*$")
ROW_COUNT = re.compile(r"\(\d+ rows?\)$")
ERROR = re.compile(r"(?:.*: )?(?:ERROR|FATAL|PANIC|WARNING):  ")
REMARK = re.compile(r"(?:\w+: )?(?:NOTICE|INFO|DETAIL|HINT|CONTEXT|QUERY|LINE \d+): | *\^$")
PLAN = re.compile(r"QUERY PLAN|(?:Seq|Index|Only|Heap) Scan")
CATALOG = re.compile(r"\bpg_(?:am|amop|amproc|opclass|opfamily|proc|depend|views)\b|^\\d")

NEW_ERROR = "new errors"
MATTERS = (NEW_ERROR, "errors that are gone", "different rows",
           "different order under ORDER BY", "other output")


@dataclass(frozen=True)
class Item:
    """A piece of output: a "table", an "error", a "remark", a "description" or a "line"."""
    kind: str
    lines: tuple[str, ...]
    statement: str = field(default="", compare=False)


@dataclass(frozen=True)
class Difference:
    test: str
    category: str
    expected: list[Item]
    actual: list[Item]


def normalize(line: str) -> str:
    """Removes the padding of cells, and gives the access methods their usual names."""
    line = re.sub(r" WITH \(mvpbt='true'\)|, mvpbt='true'", "", line)
    line = re.sub(r"\bmvpbt\b", "btree", line.replace("mvpbt_heap", "heap"))
    return re.sub(r" *\| *", "|", line).strip()


def without_oids(items: list[Item]) -> str:
    return re.sub(r"\b\d{4,}\b", "OID", str([item.lines for item in items]))


def table_end(lines: list[str], start: int) -> int | None:
    """The index after the table whose heading is at start, or None if there is no table."""
    if start + 1 >= len(lines) or not RULE.match(lines[start + 1]):
        return None
    # A comment may be a row of dashes too.
    if lines[start].startswith("--") or lines[start + 1] == "--" or lines[start].endswith(";"):
        return None
    for end in range(start + 2, len(lines)):
        if ROW_COUNT.match(lines[end]):
            return end + 1
        if lines[end].endswith(";") and not lines[end].startswith(" "):
            break
    return None


def read_items(path: Path) -> Iterator[Item]:
    """Cuts a test's output into items, each with the echoed statement that it follows."""
    lines = path.read_text(errors="replace").split("\n") + [""]
    statement = ""
    complete = False
    at = 0
    while at < len(lines):
        line = lines[at]
        kind, end = "line", at + 1
        if (after_table := table_end(lines, at)) is not None:
            kind, end = "table", after_table
        elif ERROR.match(line):
            kind = "error"
        elif REMARK.match(line) or line.startswith("drop cascades to "):
            kind = "remark"
        elif line.startswith("\\d") and re.match(r"(?!ERROR) *[A-Z]", lines[at + 1]):
            kind, end = "description", lines.index("", at)
            complete = True
        elif line and not line.startswith("--"):
            statement = line if complete else f"{statement}\n{line}"
            complete = re.search(r"^\\|;\s*(--.*|<.*)?$", line) is not None
        if line:
            kept = [text for text in lines[at:end] if kind != "table" or not RULE.match(text)]
            yield Item(kind, tuple(map(normalize, kept)), statement)
        at = end


def classify(expected: list[Item], actual: list[Item]) -> str:
    """Names the kind of one difference. Whatever is not in MATTERS is noise."""
    both = expected + actual
    statement = both[0].statement.lower()
    if any(item.kind == "error" for item in actual):
        return NEW_ERROR
    if any(item.kind == "error" for item in expected):
        return "errors that are gone"
    if all(item.kind == "description" for item in both):
        return "descriptions by psql"
    if all(CATALOG.search(item.statement) for item in both) or "mvpbt_stat_" in str(actual):
        return "catalogs that list the extension"
    if not all(item.kind == "table" for item in both):
        return "other output"
    if all(PLAN.search("\n".join(item.lines)) or "EXPLAIN" in item.statement for item in both):
        return "plans"
    if "from pg_" in statement and without_oids(expected) == without_oids(actual):
        return "OIDs"
    if [sorted(item.lines) for item in expected] == [sorted(item.lines) for item in actual]:
        ordered = re.search(r"order\s+by", statement)
        return "different order under ORDER BY" if ordered else "order without ORDER BY"
    return "different rows"


def compare(test: str, expected_file: Path, actual_file: Path) -> Iterator[Difference]:
    expected, actual = ([item for item in read_items(path) if item.kind != "remark"]
                        for path in (expected_file, actual_file))
    # Only the echoed input aligns the two, since a result may equal another statement's.
    outlines = [[item.lines if item.kind == "line" else item.kind for item in items]
                for items in (expected, actual)]
    matcher = difflib.SequenceMatcher(None, outlines[0], outlines[1], autojunk=False)
    for action, low, high, actual_low, actual_high in matcher.get_opcodes():
        old, new = expected[low:high], actual[actual_low:actual_high]
        pairs = [([a], [b]) for a, b in zip(old, new)] if action == "equal" else [(old, new)]
        yield from (Difference(test, classify(a, b), a, b) for a, b in pairs if a != b)


def suite_differences(directory: Path) -> Iterator[Difference]:
    """Of a test's alternative expected files, the driver's diffs name the closest."""
    diffs = directory / "regression.diffs"
    text = diffs.read_text(errors="replace") if diffs.exists() else ""
    for expected, actual in re.findall(r"^diff .*/expected/(\S+) .*/results/(\S+)$", text, re.M):
        yield from compare(f"{directory.name}/{Path(actual).stem}",
                           directory / "expected" / expected, directory / "results" / actual)


def describe(difference: Difference) -> str:
    old, new = ([line for item in items for line in item.lines]
                for items in (difference.expected, difference.actual))
    changes = list(difflib.unified_diff(old, new, lineterm="", n=1))[3:]
    statement = (difference.actual or difference.expected)[0].statement
    return "\n".join([f"== {difference.test}: {difference.category}", statement, *changes, "", ""])


def count_new_errors(differences: list[Difference]) -> Counter[str]:
    """Counts by message, with names, OIDs and other numbers left out."""
    return Counter(re.sub(r'"[^"]*"|\d+', "_", item.lines[0])
                   for difference in differences for item in difference.actual
                   if item.kind == "error")


def main(results: Path, suites: list[str]) -> None:
    differences = [each for suite in suites for each in suite_differences(results / suite)]
    counts = Counter(difference.category for difference in differences)
    print("Noise:")
    for category in sorted(counts.keys() - set(MATTERS)):
        print(f"{counts[category]:6} {category}")
    print("New errors, by message:")
    for message, count in count_new_errors(differences).most_common():
        print(f"{count:6} {message}")
    print(f"To be read in {results / 'report.txt'}:")
    with open(results / "report.txt", "w") as report:
        for category in MATTERS:
            print(f"{counts[category]:6} {category}")
            report.writelines(describe(each) for each in differences if each.category == category)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
