"""Runs one benchmark: `python -m benchmarks NAME [WORD ...]`. With no name, it lists them.

A benchmark is a module in one of `FOLDERS` with a function `main`, which is given the words.
"""

import ast
import importlib
import sys
from pathlib import Path

FOLDERS = ("quality", "scans", "speed")


def find_benchmarks() -> dict[str, tuple[str, str]]:
    """Each benchmark's folder and the first line of its docstring, by name.

    The files are parsed and not imported, as some need packages that may not be installed.
    """
    found = {}
    for folder in FOLDERS:
        for path in sorted(Path(__file__).with_name(folder).glob("*.py")):
            module = ast.parse(path.read_text("utf-8"))
            functions = {each.name for each in module.body if isinstance(each, ast.FunctionDef)}
            if "main" in functions:
                found[path.stem] = folder, ast.get_docstring(module).splitlines()[0]
    return found


def main(words: list[str]) -> None:
    benchmarks = find_benchmarks()
    if not words or words[0] in ("-h", "--help"):
        print("usage: python -m benchmarks NAME [WORD ...]\n")
        for name, (folder, summary) in benchmarks.items():
            print(f"{name:15}{folder:9}{summary.split(': `python')[0].rstrip('.')}")
        return
    name, *rest = words
    if name not in benchmarks:
        sys.exit(f"There is no benchmark {name}. Choose from: {', '.join(benchmarks)}.")
    folder, _ = benchmarks[name]
    importlib.import_module(f"benchmarks.{folder}.{name}").main(rest)


if __name__ == "__main__":
    main(sys.argv[1:])
