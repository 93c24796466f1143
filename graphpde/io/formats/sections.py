"""The syntax that the input files of EPANET and SWMM share: rows of words in [SECTIONS]."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from graphpde.io.cells import quoted_words
from graphpde.io.source import FileError, Source
from graphpde.support.errors import counted

Record = dict[str, Any]
NAMES_NOTHING = "names nothing in the network"

_NUMBER = re.compile(r"[+\-−]?(\d+(\.\d*)?|\.\d+)([eE][+\-]?\d+)?", re.ASCII)


class SectionRow(NamedTuple):
    """The words of one line of a section, without its comment."""

    section: str
    words: list[str]
    line: int

    def word(self, place: int) -> str:
        """Return the word at a place, or an empty string if the row is shorter."""
        return self.words[place] if place < len(self.words) else ""

    def keyword(self, place: int, keywords: Iterable[str]) -> str:
        """Return the keyword that the word at a place begins with, or an empty string.

        EPANET and SWMM compare only the start of a word, in any letter case.
        """
        word = self.word(place).upper()
        return next((keyword for keyword in keywords if word.startswith(keyword.upper())), "")


def as_number(word: str) -> float | None:
    """Return the value of a word that is a number (decimal point, not comma), or None."""
    return float(word.replace("−", "-")) if _NUMBER.fullmatch(word) else None


def abridged(names: Collection[str], most: int = 20) -> str:
    """Return the first names, joined by commas, for a note."""
    return ", ".join(list(names)[:most]) + ", ..." * (len(names) > most)


class Sections:
    """The rows of a file by section, with a record of those that no reader has used.

    `stems` maps the shortest form of a section's name to the full name. Sections may come in any
    order, and more than once.
    """

    def __init__(self, file: Source, stems: Mapping[str, str]) -> None:
        self.file = file
        self.has_end = False
        self._rows: dict[str, list[SectionRow]] = defaultdict(list)
        self._read_sections = {"title"}
        self._read_settings: dict[str, set[int]] = defaultdict(set)
        self._skipped: dict[tuple[str, str, bool], list[int]] = defaultdict(list)
        section = ""
        for number, line in enumerate(file.text.split("\n"), 1):
            line = line.partition(";")[0].strip()
            if not line:
                continue
            if self.has_end:
                file.notes.append(f"the text after [END], from line {number}, was not read")
                break
            if line.startswith("["):
                section = "".join(line[1:].partition("]")[0].lower().split()[:1])
                if section.isalpha():
                    section = next((stems[x] for x in stems if section.startswith(x)), section)
                self.has_end = section == "end"
            else:
                self._rows[section].append(SectionRow(section, quoted_words(line), number))

    def rows(self, section: str) -> list[SectionRow]:
        """Return the rows of a section, which then counts as read."""
        self._read_sections.add(section)
        return self.peek(section)

    def peek(self, section: str) -> list[SectionRow]:
        """Return the rows of a section without counting it as read."""
        return self._rows.get(section, [])

    def setting(self, section: str, *keywords: str, unless: str = "") -> SectionRow | None:
        """Return the last row that begins with the keywords and has a value after them, or None.

        A row whose second word begins with `unless` is a different setting, and is ignored.
        """
        rows = [
            row
            for row in self.peek(section)
            if len(row.words) > len(keywords)
            and all(row.keyword(place, [x]) == x for place, x in enumerate(keywords))
            and not row.keyword(1, [unless])
        ]
        self._read_settings[section].update(row.line for row in rows)
        return rows[-1] if rows else None

    def option(self, keyword: str, choices: Sequence[str]) -> str:
        """Return the choice that [OPTIONS] makes for a keyword; by default the first."""
        row = self.setting("options", keyword)
        return self.choice(row, 1, row.words[0].upper(), choices) if row else choices[0]

    def choice(self, row: SectionRow, place: int, name: str, choices: Collection[str]) -> str:
        """Return the keyword at a place of a row, which must be one of the choices."""
        if keyword := row.keyword(place, choices):
            return keyword
        cure = f"write one of {', '.join(choices).upper()}"
        raise self.error(row, f"has {row.word(place)!r} for {name}; {cure}")

    def number(self, row: SectionRow, place: int, name: str) -> float:
        """Return the number at a place of a row. An error calls the number by its `name`."""
        if place >= len(row.words):
            raise self.error(row, f"lacks its {name}; add that as word {place + 1}")
        if (number := as_number(word := row.words[place])) is None:
            cure = "write a number" + " with a decimal point, and no comma" * ("," in word)
            raise self.error(row, f"has {word!r} for its {name}; {cure}")
        return number

    def numbers(
        self, row: SectionRow, start: int, required: Sequence[str], optional: Sequence[str] = ()
    ) -> Record:
        """Return the numbers from word `start` on, by name. A ``*`` omits an optional one."""
        return {
            name: self.number(row, place, name)
            for place, name in enumerate((*required, *optional), start)
            if name in required or row.word(place) not in ("", "*")
        }

    def error(self, row: SectionRow, fault: str) -> FileError:
        """Return the error for a fault in a row."""
        message = f"a row of [{row.section.upper()}] {fault}{self.file.cut_off(row.line)}"
        return self.file.error(message, row.line)

    def skip(self, row: SectionRow, reason: str, *, warn: bool = False) -> None:
        """Record that a row is left out, for a note and perhaps a warning."""
        self._skipped[row.section, reason, warn].append(row.line)

    def note_unread(self) -> None:
        """Note the rows, settings and sections that were left out."""
        notes = self.file.notes
        for (section, reason, warn), lines in self._skipped.items():
            note = f"line {lines[0]}, in [{section.upper()}], {reason}, and was skipped"
            if len(lines) > 1:
                note += f", along with {counted(len(lines) - 1, 'more such line')}"
            (self.file.warn if warn else notes.append)(note)
        unread = []
        for section, rows in self._rows.items():
            if section in self._read_sections:
                continue
            if not section:
                notes.append(
                    f"the text outside the sections, from line {rows[0].line}, was not read"
                )
            elif section not in self._read_settings:
                unread.append(f"[{section.upper()}]")
            elif rest := [row for row in rows if row.line not in self._read_settings[section]]:
                names = abridged(dict.fromkeys(map(_setting_name, rest)), 60)
                notes.append(f"these settings in [{section.upper()}] were not read: {names}")
        if unread:
            notes.append(f"these sections were not read: {abridged(unread, 60)}")


def _setting_name(row: SectionRow) -> str:
    """Return the one or two words that come before the value of a setting."""
    return " ".join(row.words[: 1 + (len(row.words) > 2 and row.words[1].isalpha())]).upper()
