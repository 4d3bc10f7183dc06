"""The words of Gambit's files."""

import os
import re

# Commas are optional between numbers. A lone quote is a token too, so that nothing is passed over.
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[^\s,{}"]+|[{}"]', re.DOTALL)
_ESCAPE = re.compile(r'\\(["\\])')


class Tokens:
    """A word is taken by saying what it should be. If it is not, the error names its line.

    Attributes:
        next: the first word that is not yet taken, or "" at the end.
        position: where in the text it begins.
    """

    def __init__(self, path: str | os.PathLike[str], text: str) -> None:
        self._path, self._text, self._matches = path, text, _TOKEN.finditer(text)
        self.next, self.position = "", 0
        self._advance()

    @property
    def is_at_string(self) -> bool:
        return self.next.startswith('"')

    def line(self, position: int) -> int:
        return self._text.count("\n", 0, position) + 1

    def take(self, pattern: str, expected: str, *, is_valid: bool = True) -> str:
        if not (is_valid and re.fullmatch(pattern, self.next)):
            raise self._error(expected)
        return self._advance()

    def integer(self, expected: str, *, below: int = 10**18) -> int:
        word = self.next
        if not (word.isascii() and word.isdigit() and len(word) <= 18 and int(word) < below):
            raise self._error(expected)
        return int(self._advance())

    def string(self, expected: str) -> str:
        if not self.is_at_string or len(self.next) == 1:
            raise self._error(expected)
        text = self._advance()[1:-1]
        return _ESCAPE.sub(r"\1", text) if "\\" in text else text

    def names(self) -> list[str]:
        self.take("{", "{ and names in quotes")
        names = []
        while self.next != "}":
            names.append(self.string("a name in quotes"))
        self._advance()
        return names

    def _advance(self) -> str:
        word, match = self.next, next(self._matches, None)
        self.next, self.position = (match[0], match.start()) if match else ("", self.position)
        return word

    def _error(self, expected: str) -> ValueError:
        found = f"found {self.next[:40]!r}" if self.next else "the file ends"
        line = self.line(self.position)
        return ValueError(f"{self._path}, line {line}: expected {expected}, but {found}")
