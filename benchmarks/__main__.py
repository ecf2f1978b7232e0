"""`python benchmarks` lists the tables. `python benchmarks NAME [flags]` measures one."""

import ast
import importlib
import sys
from pathlib import Path


def summaries() -> dict[str, str]:
    """The first line of each table's docstring. Importing them all would take every extra."""
    paths = sorted(Path(__file__).with_name("tables").glob("[!_]*.py"))
    docs = {path.stem: ast.get_docstring(ast.parse(path.read_text())) or "" for path in paths}
    return {name: doc.partition("\n")[0] for name, doc in docs.items()}


def main() -> None:
    tables, (name, *flags) = summaries(), sys.argv[1:] or ["--help"]
    if name in tables:
        sys.path.append(str(Path(__file__).resolve().parents[1]))  # the package, if not installed
        sys.argv = [f"python benchmarks {name}", *flags]
        importlib.import_module(f"tables.{name}").main()
        return
    print(__doc__, *(f"  {table:15} {summary}" for table, summary in tables.items()), sep="\n")
    if name not in ("-h", "--help"):
        sys.exit(f"There is no table named {name!r}.")


if __name__ == "__main__":
    main()
