"""Reruns the benchmarks, or those named, and rewrites their parts of docs/benchmarks.md."""

import re
import sys
from pkgutil import resolve_name

from benchmarks.common import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
PART = r"(<!-- ({name}) -->\n).*?(<!-- end -->)"
# The benchmarks that have no module of their own.
ELSEWHERE = {"peaks": "benchmarks.generated:peak_tables"}


def main(asked: list[str]) -> None:
    known = [
        match[1] for match in re.findall(PART.format(name=r"\w+"), PAGE.read_text("utf-8"), re.S)
    ]
    if unknown := [name for name in asked if name not in known]:
        sys.exit(f"there is no benchmark {unknown[0]}; choose from {', '.join(known)}")
    for name in asked or known:
        tables = resolve_name(ELSEWHERE.get(name, f"benchmarks.{name}:tables"))
        text = "\n".join(table.markdown() for table in tables())
        print(text, flush=True)
        page = PAGE.read_text("utf-8")
        part = re.search(PART.format(name=name), page, re.S)
        PAGE.write_text(f"{page[: part.end(1)]}\n{text}\n{page[part.start(3) :]}", "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
