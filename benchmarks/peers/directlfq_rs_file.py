"""directlfq-rs quantifies a wide ion table from file to file: ``python directlfq_rs_file.py TABLE OUT``."""

import sys
from pathlib import Path

from directlfq_rs import quantify

if __name__ == "__main__":
    table, out = map(Path, sys.argv[1:])
    with table.open(encoding="utf-8") as stream:
        samples = [name for name in stream.readline().rstrip("\n").split("\t") if name not in ("protein", "ion")]
    proteins = quantify(str(table))
    with out.open("w", encoding="utf-8") as stream:
        stream.write("\t".join(["protein", *samples]) + "\n")
        for protein, values in proteins.items():
            if len(values) != len(samples):
                sys.exit(f"{table}: the peer gave {len(values)} values for {protein}, not {len(samples)}.")
            stream.write("\t".join([protein, *("" if value is None else repr(value) for value in values)]) + "\n")
