"""The ``discogpu`` command: its arguments, and mistakes as one line each."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn, get_args

import discogpu
from discogpu.backend.settings import BACKENDS, in_bytes
from discogpu.cli.demo import demo
from discogpu.cli.doctor import doctor
from discogpu.cli.output import FORMATS
from discogpu.cli.run import ALIGN, run
from discogpu.engine.distances.metrics import METRICS
from discogpu.hints import Adjustment
from discogpu.messages import options_as_flags
from discogpu.models.decomposition import DECOMPOSITIONS
from discogpu.models.plan import SCHEMES
from discogpu.oneway.dispersion import CENTRES


class Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"discogpu: error: {message}. See {self.prog} --help.\n")


def parser() -> Parser:
    """The parser of the command line, with its three commands."""
    top = Parser(prog="discogpu", description="DISCO analysis: nonparametric ANOVA on distances.")
    top.add_argument("--version", action="version", version=f"discogpu {discogpu.__version__}")
    commands = top.add_subparsers(required=True, metavar="{run,demo,doctor}")
    for function in (run, demo, doctor):
        summary = (function.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(function.__name__, help=summary, description=summary)
        command.add_argument("--backend", choices=BACKENDS, help="the array library")
        command.set_defaults(command=function)
    _run_arguments(commands.choices["run"])
    for name in ("run", "demo"):
        add = commands.choices[name].add_argument_group("figure").add_argument
        add("--plot", metavar="FILE", help="save a figure, such as result.png, .pdf or .svg")
        add("--dpi", type=_resolution, default=300, help="its dots per inch (default: 300)")
        add("--no-caption", action="store_true", help="leave the caption out of that file")
    return top


def _resolution(text: str) -> int:
    if not (text.isdecimal() and 30 <= int(text) <= 1200):
        raise argparse.ArgumentTypeError(f"must be a whole number from 30 to 1200, not {text!r}")
    return int(text)


def _size(text: str) -> int:
    try:
        return in_bytes(text, "it")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None


def _devices(text: str) -> object:
    devices = [int(part) if part.isdecimal() else part for part in map(str.strip, text.split(","))]
    return devices if len(devices) > 1 or isinstance(devices[0], int) else devices[0]


def _run_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="a CSV, TSV, xlsx or Parquet table; - is standard input")
    add("formula", help="such as 'y1 + y2 ~ A * B'; '. ~ A' takes all other numeric columns")
    add("--device", type=_devices, help="a GPU's number, several as in 0,1, or all")
    add("--memory", metavar="SIZE", help="the working memory, such as 2GiB")

    add = command.add_argument_group("analysis").add_argument
    add("--index", type=float, default=1.0, help="the exponent, in (0, 2] (default: 1)")
    add("--metric", choices=METRICS, default="euclidean", help="the distance between two rows")
    add("--stop-after", type=int, metavar="H", help="stop a test once H replicates reach its F")
    add("--permutations", type=int, default=999, metavar="R", help="default: 999")
    add("--seed", type=int, help="default: a fresh one, which is reported")
    add("--strata", metavar="COLUMN", help="permute only within these blocks")
    add("--clusters", metavar="COLUMN", help="units to permute whole, such as subjects")
    add("--align", choices=ALIGN, default="auto", help="take out blocks and covariates first")
    add("--missing", choices=("raise", "drop"), default="raise", help="rows with missing values")
    add("--decomposition", choices=DECOMPOSITIONS, default="sequential")
    add("--scheme", choices=SCHEMES, default="auto", help="how each term is tested")
    add(
        "--pairwise",
        nargs="?",
        const="",
        metavar="COLUMN",
        help="compare pairs of its groups, or of the cells of a:b",
    )
    add("--by", metavar="COLUMN", help="compare those pairs within each of its levels")
    add("--control", action="append", metavar="LABEL", help="compare with it; repeat to pool")
    add("--adjust", choices=get_args(Adjustment), help="default: holm; auto by column")
    add("--omnibus", nargs="?", const="", metavar="COLUMN", help="test for any kind of difference")
    add("--by-column", nargs="?", const="", metavar="COLUMN", help="test each response column")
    add("--effect-size", nargs="?", const="", metavar="COLUMN", help="estimate the groups' share")
    add("--dispersion", nargs="?", const="", metavar="COLUMN", help="test its groups' spreads")
    add("--centre", choices=CENTRES, default="median", help="from which spread is measured")

    group = command.add_argument_group("input")
    add = group.add_mutually_exclusive_group().add_argument
    add("--response", metavar="FILE", help="a table with ids, or .npy, for a formula like '~ A'")
    add("--distances", metavar="FILE", help="a distance matrix, likewise")
    add = group.add_argument
    add("--id", metavar="COLUMN", help="the table's sample ids, where they cannot be told")
    add("--sheet", help="the name of a workbook's sheet")
    add("--response-sheet", "--distances-sheet", metavar="SHEET", help="likewise, for that file")
    add("--max-size", type=_size, metavar="SIZE", help="of a file, unpacked (default: 4GiB)")
    add("--encoding", help="of a text file, such as cp1250")
    add("--delimiter", metavar="CHARACTER", help="of a text file")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--na", action="append", default=[], metavar="TEXT", help="more text that means missing")

    add = command.add_argument_group("output").add_argument
    add("--format", choices=FORMATS, help="default: by --output's suffix, or text")
    add("--output", metavar="FILE", help="default: standard output")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    argv = sys.argv[1:] if argv is None else list(argv)
    arguments = parser().parse_args(argv, argparse.Namespace(argv=argv))
    with warnings.catch_warnings(), options_as_flags():
        warnings.simplefilter("always", discogpu.DiscoWarning)
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
        try:
            status = int(arguments.command(arguments))
            sys.stdout.flush()
            return status
        except BrokenPipeError:  # the reader has had enough, as head does
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            _tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        except (ValueError, TypeError, ImportError, MemoryError) as error:
            _tell("error", error)
        except KeyboardInterrupt:
            return 130
    return 2


def _tell(kind: str, message: object) -> None:
    print(f"discogpu: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
