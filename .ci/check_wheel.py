"""Fails unless the wheel holds every source file, and nothing outside `imprel`."""

import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path


def main(wheel: str) -> None:
    settings = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))
    wanted = set()
    for package, folder in settings["tool"]["setuptools"]["package-dir"].items():
        tracked = subprocess.check_output(["git", "ls-files", folder], text=True).splitlines()
        wanted |= {package.replace(".", "/") + file.removeprefix(folder) for file in tracked}
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    if held != wanted:
        sys.exit(f"missing from the wheel: {sorted(wanted - held)}; extra: {sorted(held - wanted)}")
    print(f"The wheel holds all {len(wanted)} source files.")


if __name__ == "__main__":
    main(sys.argv[1])
