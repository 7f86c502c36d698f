"""``python -m bench``."""

import argparse

import discogpu as dg
from bench import (
    accuracy,
    columns,
    device_counts,
    figures,
    large,
    levels,
    mutants,
    one_way,
    power,
    reading,
    regressions,
    scale,
    search,
    studies,
    workloads,
)
from bench.timing import machine

SUITES = {
    "one-way": one_way.main,
    "first-call": one_way.first_call,
    "large": large.main,
    "workloads": workloads.main,
    "studies": studies.main,
    "regressions": regressions.main,
    "power": power.main,
    "coverage": power.coverage,
    "scaling": scale.scaling,
    "memory": scale.memory,
    "device-counts": device_counts.main,
    "devices": device_counts.several_devices,
    "device-study": device_counts.correlated_study,
    "reading": reading.main,
    "levels": lambda arguments: (search if arguments.random else levels).main(arguments),
    "columns": columns.main,
    "bins": accuracy.bins,
    "spread": accuracy.spread,
    "stream": accuracy.stream,
    "tails": accuracy.tails,
    "powers": figures.powers,
    "figures": figures.redraw,
    "mutants": mutants.main,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("suite", nargs="?", default="one-way", choices=SUITES)
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--repeats", type=int, default=7, help="timed runs of each contender")
    parser.add_argument("--runs", type=int, default=1000, help="data sets for each level")
    parser.add_argument("--limit", type=float, default=20, help="seconds for a slow peer; 0 skips")
    parser.add_argument("--shape", action="append", metavar="N,p,K,R", help="for one-way")
    parser.add_argument("--plot", metavar="FILE", help="for one-way and figures")
    parser.add_argument("--only", metavar="TEXT", help="only the rows whose name holds this")
    parser.add_argument("--release", default="4e3121e", help="the commit to compare with")
    parser.add_argument("--seed", type=int, default=1, help="for levels --random, and mutants")
    add = parser.add_argument_group("levels").add_argument
    add("--random", action="store_true", help="search random designs")
    add("--designs", type=int, default=200, help="how many")
    add("--design", type=int, nargs="+", help="only those with these numbers")
    add = parser.add_argument_group("mutants").add_argument
    add("--mutants", type=int, default=100, help="how many")
    add("--seconds", type=float, default=20, help="of tests in each stage, quickest first")
    add("--workers", type=int, default=2, help="mutants at a time")
    arguments = parser.parse_args()
    print(f"{machine()}; backend {arguments.backend}\n")
    with dg.options(backend=arguments.backend):
        SUITES[arguments.suite](arguments)


if __name__ == "__main__":
    main()
