"""Small tables, saved at random in the ways that people and programs save them."""

import gzip
from pathlib import Path

from tests.snapshots.analyses import pick

ODD_NUMBERS = ("", "NA", "n/a", "-", "inf", "TRUE", "1 234", "−3", "5%", "<0.5", "1e3", "x", " 7 ")
ODD_LABELS = ("", "NA", "A", "a ", "none", "Total", "c", "a,b", "a;b", 'a"b', "é")


def saved(rng):
    """Write the files into the current folder, and give the arguments that read them."""
    delimiter, mark = pick(rng, ",", ",", ";", ";", "\t", "|", " "), pick(rng, ".", ".", ",")
    digits, size, n = pick(rng, 0, 1, 2, 3, 3), pick(rng, 9, 9, 3000), pick(rng, 8, 12, 30)
    pattern = f"{pick(rng, '', '', ',')}.{digits}f"
    signs = str.maketrans({".": mark, ",": ".,".replace(mark, "")})
    columns = {"g": ["a", "b"] * (n // 2)}
    for name in ["y", "z", "w"][: rng.integers(1, 4)]:
        columns[name] = [format(v, pattern).translate(signs) for v in size * rng.random(n)]
    if rng.random() < 0.35:
        name = pick(rng, *columns)
        columns[name][pick(rng, 0, 3, -1)] = pick(rng, *ODD_LABELS if name == "g" else ODD_NUMBERS)
    if rng.random() < 0.5:
        columns = dict(reversed(columns.items()))

    flags, formula = pick(rng, [], ["--missing=drop"]), pick(rng, "y ~ g", ". ~ g")
    ids = [pick(rng, "s{}", "{}", "0{}").format] * n
    ids = [written(k + 1) for k, written in enumerate(ids)]
    if rng.random() < 0.3:
        labels = columns.pop("g")
        Path("meta.csv").write_text(_text(rng, {"id": ids[::-1], "g": labels[::-1]}, ","), "utf-8")
        columns, start = (
            {pick(rng, "id", "", "sample"): ids} | columns,
            ["meta.csv", "~ g", "--response"],
        )
    elif rng.random() < 0.3:
        columns, start = {pick(rng, "id", "", None): ids} | columns, []
    else:
        start = []
    content = _text(rng, columns, delimiter).encode(
        pick(rng, "utf-8", "utf-8", "utf-8-sig", "utf-16")
    )
    Path("table.txt").write_bytes(gzip.compress(content) if rng.random() < 0.1 else content)
    return [*start, "table.txt", *([] if start else [formula]), *flags]


def _text(rng, columns, delimiter):
    """A column named None has no cell in the header, as R writes row names."""
    quoting, end = pick(rng, "needed", "needed", "text", "all"), pick(rng, "", "", "", delimiter)

    def cell(text):
        needed = delimiter in text or '"' in text or (delimiter == " " and not text)
        wanted = quoting == "all" or (quoting == "text" and text[:1].isalpha())
        return '"{}"'.format(text.replace('"', '""')) if needed or wanted else text

    header = delimiter.join(cell(name) for name in columns if name is not None)
    rows = [delimiter.join(map(cell, row)) + end for row in zip(*columns.values(), strict=True)]
    blank, rest = delimiter * (len(columns) - 1), delimiter.join(["1"] * (len(columns) - 1))
    before = pick(
        rng, *[[]] * 5, ["# made today"], ["A study of two groups", ""], [f"sep={delimiter}"]
    )
    inside = pick(rng, *[[]] * 8, [""], [blank], [header], ["1"], [rows[0] + delimiter + "9"])
    after = pick(rng, *[[]] * 6, ["", blank], ["Source: our own data"], [f"Mean{delimiter}{rest}"])
    newline = pick(rng, "\n", "\n", "\r\n", "\r")
    lines = [*before, header + pick(rng, "", end), *rows[:4], *inside, *rows[4:], *after]
    return newline.join(lines) + pick(rng, newline, "")
