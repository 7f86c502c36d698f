"""Plain aliases for the columns of a formula.

formulaic reads what stands in brackets as Python, where ``site.id`` is an attribute, ``class`` is
a keyword, and a column called ``exp`` hides the function. So it never sees the columns' names.
"""

from __future__ import annotations

import keyword
import re
from collections.abc import Container

TOKEN = re.compile(
    r"""Q\(\s*(?P<mark>["'])(?P<asked>.*?)(?P=mark)\s*\)
    | `(?P<quoted>[^`]+)`
    | "[^"]*" | '[^']*' | %in%
    | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])
    | (?<=[)\]`])\.[\w.]+
    | (?P<word>\.?\w[\w.]*)
    | [(){}^]""",
    re.VERBOSE,
)
ALIAS = re.compile(r"_column\d+_")
AS_IN_R = {"^": "**", "TRUE": "True", "FALSE": "False", "as.factor": "factor"}
MODULES = ("np.", "contr.")
CONSTANTS = ("True", "False", "None", "TRUE", "FALSE")


class Aliases:
    """`known` holds the table's names, where they are at hand to settle what a dot means."""

    def __init__(self, known: Container[str] = ()) -> None:
        self.known = known
        self.columns: dict[str, str] = {}
        """The column for each alias."""
        self._spellings: dict[str, str] = {}

    def hide(self, text: str) -> str:
        calls: list[str] = []

        def replaced(token: re.Match[str]) -> str:
            before, after = text[: token.start()], text[token.end() :].lstrip()
            if token["asked"]:
                return self._alias(token["asked"], f"Q({token['asked']!r})")
            if name := token["quoted"]:
                return self._alias(name, name if name.isidentifier() else f"`{name}`")
            if token["word"]:
                return self._word(token["word"], before.rstrip()[-1:], after, calls)
            if token[0] in "({":
                called = re.search(r"\w*$", before)
                calls.append(token[0] if token[0] == "{" else called[0] if called else "")
            elif token[0] in ")}" and calls:
                calls.pop()
            return AS_IN_R.get(token[0], token[0])

        return TOKEN.sub(replaced, text)

    def show(self, text: str) -> str:
        """The text with the columns' names again. One that stands alone needs no backticks."""
        shown = ALIAS.sub(lambda alias: self._spellings[alias[0]], text)
        return shown.strip("`") if text in self.columns else shown

    def used_in(self, text: str) -> list[str]:
        return list(dict.fromkeys(self.columns[alias] for alias in ALIAS.findall(text)))

    def _word(self, word: str, before: str, after: str, calls: list[str]) -> str:
        if not any(calls) and not after.startswith("("):
            return self._alias(word, word)
        if re.match("=[^=]", after) or (word.startswith(MODULES) and word not in self.known):
            return word
        if after.startswith("(") and not keyword.iskeyword(word):
            column, dot, method = word.rpartition(".")
            if word in AS_IN_R or not dot:
                return AS_IN_R.get(word, word)
            return f"{self._column(column)}.{method}"
        alone = before in "(," and after[:1] in "),"
        setting = calls[-1:] == ["astype"] or (calls[-1:] in (["C"], ["factor"]) and before in ",=")
        if word in CONSTANTS or setting or (keyword.iskeyword(word) and not alone):
            return AS_IN_R.get(word, word)
        return self._column(word)

    def _column(self, path: str) -> str:
        """The alias of a dotted name, or of the column that it begins with."""
        name = path
        while name and name not in self.known:
            name = name.rpartition(".")[0]
        name = name or path
        return self._alias(name, name) + path[len(name) :]

    def _alias(self, name: str, spelling: str) -> str:
        for alias, column in self.columns.items():
            if column == name and self._spellings[alias].strip("`") == spelling.strip("`"):
                return alias
        alias = f"_column{len(self.columns)}_"
        self.columns[alias], self._spellings[alias] = name, spelling
        return alias
