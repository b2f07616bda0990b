"""Finding a model's columns in a DataFrame, or in a CSV file however it was saved."""

import codecs
import csv
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from madp_gym.arguments import brief, one_of
from madp_gym.errors import ProblemError

# Each column's names, without case, spaces or punctuation.
_SYNONYMS = {
    "state": "s st from fromstate statefrom current currentstate source sourcestate origin src "
    "startstate states stateid idstatefrom",
    "action": "a at act actions decision choice move control actionid idaction",
    "next_state": "next to tostate stateto newstate successor successorstate destination dest dst "
    "target targetstate endstate sprime stateprime sp s2 snext statenext st1 nexts nextstates "
    "nextstateid idstateto resultingstate",
    "probability": "p pr prob proba probs probabilities chance likelihood transitionprobability "
    "transitionprob transprob",
    "reward": "r rt rew rewards payoff profit gain utility return contribution immediatereward "
    "expectedreward",
    "cost": "c costs loss penalty immediatecost expectedcost",
    "terminated": "done terminal isterminal isdone isterminated terminate terminates termination "
    "ends ended finished final isfinal episodeends gameover",
}
_ROLES = {
    name: role
    for role, names in _SYNONYMS.items()
    for name in (role.replace("_", ""), *names.split())
}
_NEEDED = "state", "action", "next_state"
_SEPARATORS, _HEADER_LINES = ",;\t| ", 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# From the bytes that UTF-8 could not decode to their Windows-1252 letters.
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u200b\u200e\u200f\ufeff"))
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


class Sheet(NamedTuple):
    """The cells under each known column, and those of the others by their titles.

    A missing cell is "". `rows` has each row's number in a file, or its label in a DataFrame.
    `separator` is None for a DataFrame, whose cells need not be text.
    """

    name: str
    columns: dict[str, Sequence[Any]]
    titles: dict[str, str]
    others: dict[str, Sequence[Any]]
    rows: Sequence[Any]
    separator: str | None

    def place(self, row: int) -> str:
        return f"{self.name}, row {brief(self.rows[row], 40)}"

    def error(self, row: int, cause: str) -> ProblemError:
        return ProblemError(f"{self.place(row)}: {cause}")


def read_sheet(table: Any, encoding: str | None, chosen: Mapping[str, str]) -> Sheet:
    for role in chosen:
        one_of("key of columns", role, _SYNONYMS)
    if isinstance(table, str) and "\n" in table:
        raise TypeError("from_table takes a path; for the text itself, pass io.StringIO(text)")
    if isinstance(table, str | os.PathLike):
        if not os.path.isfile(table):
            raise FileNotFoundError(f"there is no file {brief(os.fspath(table), 200)}")
        name, content = Path(table).name, Path(table).read_bytes()
    elif isinstance(table, io.IOBase):
        name, content = "table", table.read()
    else:
        return _from_frame(table, chosen)
    text = content if isinstance(content, str) else _decoded(name, content, encoding)
    return _from_text(name, tidy(text, ends=""), chosen)


def tidy(text: str, ends: str | None = None) -> str:
    """Text as it looks: no invisible marks, one code for each accent, and no spaces around it."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip(ends)


def _decoded(name: str, content: bytes, encoding: str | None) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        advice = "save it as CSV, or pass a DataFrame, such as pandas.read_excel gives"
        raise ProblemError(f"{name} is a workbook or an archive, not text; {advice}")
    encoding = encoding or next((code for mark, code in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 3:
        encoding = (
            "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
        )
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {brief(encoding)}; try cp1252, cp1251 or gbk") from None
    except UnicodeDecodeError as error:
        place = f"{name}, row {len((content[: error.start] + b'.').splitlines())}"
        if encoding:
            raise ProblemError(f"{place}: this is not {encoding}; save it as UTF-8") from None
    warnings.warn(
        f"{place}: this is not UTF-8, so it is read as Windows-1252. If names come out wrong, give "
        "the encoding (such as cp1251 or gbk), or save the file as UTF-8",
        stacklevel=4,
    )
    return content.decode("utf-8", "surrogateescape").translate(_WINDOWS)


def _key(title: str) -> str:
    text = re.sub("['\u2019\u2032]$", "prime", unicodedata.normalize("NFKC", title).strip())
    return re.sub(r"[\W_]", "", text.casefold())


def _roles(titles: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """The positions of the titles that may be each column."""
    picked = {_key(str(title)): role for role, title in chosen.items()}
    settled = {*chosen, *(("reward", "cost") if {"reward", "cost"} & {*chosen} else ())}
    found: dict[str, list[int]] = {}
    for position, title in enumerate(titles):
        without_unit = re.sub(r"[(\[].*[)\]]\s*$", "", title)
        role = _ROLES.get(_key(title)) or _ROLES.get(_key(without_unit))
        if role := picked.get(_key(title), None if role in settled else role):
            found.setdefault(role, []).append(position)
    return found


def _positions(place: str, titles: Sequence[str], chosen: Mapping[str, str]) -> dict[str, int]:
    found = _roles(titles, chosen)
    paid = found.get("reward", []) + found.get("cost", [])
    lacking = [role for role in (*_NEEDED, *chosen) if role not in found] + ["reward"] * (not paid)
    if lacking:
        raise ProblemError(
            f"{place}: no {lacking[0]} column is among {brief(list(titles))}. The header is state, "
            "action, next_state, probability, reward; for other titles, give "
            f'columns={{"{lacking[0]}": "its title"}}'
        )
    for role, positions in (*found.items(), ("reward", paid)):
        if len(positions) > 1:
            one, other = (brief(titles[position], 40) for position in positions[:2])
            raise ProblemError(
                f"{place}: both {one} and {other} could be the {role} column; remove one, or "
                f'choose with columns={{"{role}": "its title"}}'
            )
    return {role: positions[0] for role, positions in found.items()}


def _sheet(
    name: str,
    titles: Sequence[str],
    positions: dict[str, int],
    rows: Sequence[tuple[Any, Sequence[Any]]],
    separator: str | None,
) -> Sheet:
    if not rows:
        raise ProblemError(f"{name} has no rows below its header")
    numbers, cells = zip(*rows, strict=True)
    columns = list(zip(*cells, strict=True))
    return Sheet(
        name,
        {role: columns[k] for role, k in positions.items()},
        {role: titles[k] for role, k in positions.items()},
        {title: columns[k] for k, title in enumerate(titles) if k not in positions.values()},
        numbers,
        separator,
    )


def _from_frame(table: Any, chosen: Mapping[str, str]) -> Sheet:
    import pandas as pd

    try:
        frame = pd.DataFrame(table)
    except (TypeError, ValueError):
        raise TypeError(f"from_table takes a DataFrame or a path, got {brief(table)}") from None
    labels = frame.index.tolist()
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if list(frame.columns) in (list(range(5)), list(range(6))) and not chosen:
        frame.columns = [*_NEEDED, "probability", "reward", "terminated"][: frame.shape[1]]
    titles, cells = list(map(str, frame.columns)), frame.astype(object).where(frame.notna(), "")
    rows = [
        (label, row)
        for label, row in zip(labels, cells.to_numpy().tolist(), strict=True)
        if not all(isinstance(cell, str) and not cell for cell in row)
    ]
    return _sheet("table", titles, _positions("table", titles, chosen), rows, None)


def _split(lines: Sequence[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(name: str, lines: Sequence[str], chosen: Mapping[str, str]) -> tuple[int, str]:
    """The line and the separator that show the most known columns."""
    scores = {
        (number, separator): len(_roles(next(_split([line[:10_000]], separator), []), chosen))
        for separator in _SEPARATORS
        for number, line in enumerate(lines[:_HEADER_LINES])
        if line.strip()
    }
    if not scores:
        raise ProblemError(f"{name} is empty")
    # A title may list the columns in words, so spaces separate only where nothing else does.
    return max(scores, key=lambda key: (scores[key] > 3 and key[1] != " ", scores[key]))


def _from_text(name: str, text: str, chosen: Mapping[str, str]) -> Sheet:
    lines = io.StringIO(text, newline=None).readlines()
    first, separator = _find_header(name, lines, chosen)
    reader, rows = _split(lines[first:], separator), []
    try:
        titles = [title.strip() for title in next(reader)]
        positions = _positions(f"{name}, row {first + 1}", titles, chosen)
        width = max(k for k, title in enumerate(titles) if title) + 1
        for number, given in enumerate(reader, first + 2):
            cells = [cell.strip() for cell in given] + [""] * (width - len(given))
            if cells[:width] == titles[:width] or _is_no_data(cells, positions):
                continue
            if len(given) < width and "\n" in "".join(given):
                raise csv.Error("a cell runs on into the next rows")
            if any(cells[width:]):
                raise ProblemError(
                    f"{name}, row {number}: it has more cells than the header's {width}; put "
                    f"quotes around a name or a number that holds {separator!r}"
                )
            rows.append((number, cells[:width]))
    except csv.Error as error:
        place = f"{name}, row {rows[-1][0] + 1 if rows else first + 1}"
        raise ProblemError(f"{place}: {error}; is a quote left open?") from None
    if len(rows) > 1 and _holds_units(rows[0][1], positions):
        warnings.warn(f"{name}, row {rows.pop(0)[0]} has no number, so it is skipped", stacklevel=4)
    while len(rows) > 1 and sum(map(bool, rows[-1][1])) == 1:
        warnings.warn(f"{name}, row {rows.pop()[0]} has one cell, so it is skipped", stacklevel=4)
    return _sheet(name, titles[:width], positions, rows, separator)


def _is_no_data(cells: list[str], positions: dict[str, int]) -> bool:
    """An empty row, a comment, a ruled line or a total."""
    if cells[positions["action"]] and cells[positions["next_state"]]:
        return cells[positions["action"]].startswith((":-", "--")) and not _key("".join(cells))
    filled = [cell for cell in cells if cell]
    n_names = sum(bool(cells[positions[role]]) for role in _NEEDED)
    if not filled or (n_names < 2 and any(map(_TOTAL.fullmatch, filled))):
        return True
    return len(filled) == 1 and filled[0].startswith(("#", "```"))


def _holds_units(cells: list[str], positions: dict[str, int]) -> bool:
    numeric = [cells[positions[r]] for r in ("probability", "reward", "cost") if r in positions]
    return not any(letter.isdigit() for cell in numeric for letter in cell) and (
        len(numeric) > 1 or not cells[positions["action"]]
    )
