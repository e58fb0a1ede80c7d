"""The docs' tables of figures. `make bench` and `make validate` record rows in docs/figures.json, and write the pages.

A page asks for rows with a comment before a table, `<!-- figures: KEY ... -->`. The table's head stays as it is. After
KEY, `/TEXT` takes only the rows whose first cell starts so, with `_` for a space.
"""

import fcntl
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
STORE = ROOT / "docs/figures.json"
_TABLE = re.compile(r"(<!-- figures: ([^>]*?) -->\n\n?\|.*\n\|.*\n)(?:\|.*\n)*")


def line(cells: Iterable[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def stored() -> dict[str, list[list[str]]]:
    return json.loads(STORE.read_text(encoding="utf-8"))


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def filled(page: str, rows: dict[str, list[list[str]]]) -> str:
    def table(found: re.Match[str]) -> str:
        wanted = (word.partition("/") for word in found[2].split())
        own = (
            row for key, _, start in wanted for row in rows.get(key, ()) if row[0].startswith(start.replace("_", " "))
        )
        return found[1] + "".join(line(row) + "\n" for row in own)

    return _TABLE.sub(table, page)


def record(key: str, rows: Iterable[Sequence[object]]) -> None:
    """Prints the rows too."""
    cells = [[str(cell) for cell in row] for row in rows]
    print(*map(line, cells), sep="\n", flush=True)
    with Path(__file__).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # several scripts may record at once
        entries = (
            f"{json.dumps(name)}: [\n" + ",\n".join("  " + json.dumps(row, ensure_ascii=False) for row in own) + "\n]"
            for name, own in sorted((stored() | {key: cells}).items())
        )
        STORE.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")
        write_pages()


def write_pages() -> None:
    for page in pages():
        if (text := filled(old := page.read_text(encoding="utf-8"), stored())) != old:
            page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write_pages()
