"""Read the .inp files of program MARK.

A record is a history, a frequency for each group, any individual covariates, and a semicolon.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from lmte.data import Data, Groups
from lmte.errors import DataError
from lmte.readers.individual.history_tables import build_histories, build_state_histories, checked_strings
from lmte.readers.individual.state_codes import holds_states
from lmte.readers.io.limits import require_size
from lmte.readers.table import Column, ReadOptions, cells, remedy
from lmte.readers.table.vocabulary import plain_name, role_of

_RECORD = re.compile(r"(?m)^\s*[0-9A-Za-z.]{2,}([ \t]+-?[\d.]+)+[ \t]*;\s*(/\*.*)?$")


def looks_like_mark(text: str) -> bool:
    """Return whether text opens with a MARK comment, or has several MARK records."""
    return text.lstrip().startswith("/*") or len(_RECORD.findall(text[:5000])) > 1


def read_mark(text: str, options: ReadOptions) -> Data:
    """Read the text of a MARK file as histories, in groups if it has several columns of frequencies."""
    if options.kind not in (None, "histories", "two-mark", "multistate"):
        raise DataError(f"A MARK file holds histories, so kind cannot be {options.kind!r}. Leave it out.")
    require_size(rows=max(text.count("\n"), text.count(";")), cells=sum(1 for _ in re.finditer(r"\S+", text)))
    records = _records(text)
    lines = [line for line, _ in records]
    by_field = enumerate(zip(*(fields for _, fields in records)))
    histories, *numbers = (Column("" if j else "history", j, [*texts], lines, ".") for j, texts in by_field)
    is_one_letter = len(set("".join(histories.cells).upper()) - set("0.")) == 1
    is_multistate = options.kind == "multistate" or (
        options.kind is None and holds_states(histories) and not is_one_letter
    )
    strings = histories.cells if is_multistate else checked_strings(_as_digits(histories, options), options)
    _refuse_live_dead(strings, options)
    names = _group_names(numbers, strings, options)
    labels = _covariates(numbers[len(names) :], 1 + len(numbers), text, options)
    samples = {}
    for name, column in zip(names, numbers):
        frequency = cells.parse_counts(column, signed=True)
        if is_multistate:
            whole = build_state_histories(frequency, [histories], None, {}, options)
        else:
            whole = build_histories(strings, frequency, [histories], None, {}, options)
        rows = np.flatnonzero(frequency)
        present = {label: values[rows] for label, values in labels.items()}
        samples[name] = type(whole)(whole.matrix[rows], whole.design, frequency[rows], labels=present)
    return Groups(samples) if len(samples) > 1 else samples[names[0]]


def _covariates(columns: list[Column], width: int, text: str, options: ReadOptions) -> dict[str, np.ndarray]:
    """Return the individual covariates as labels. The format does not name them, but a comment may.

    `width` is the number of fields in a record, and `text` the whole file.
    """
    numbered = [f"cov{j + 1}" for j in range(len(columns))]
    names = _commented_names(text, len(columns), width) or list(numbered)
    for new, old in options.columns.items():
        known = [j for j, column in enumerate(columns) if old in (names[j], numbered[j], column.reference)]
        if not known:
            raise DataError(
                f"There is no covariate {old!r} to call {new!r}. A MARK file's columns have no other roles; "
                f"its covariates are: {', '.join(names) or 'none'}."
            )
        names[known[0]] = plain_name(new)
    if len(set(names)) < len(names):
        raise DataError(f"The covariates would be called {names}. Give each its own name.")
    if columns:
        options.notes.assume(
            f"The last {len(columns)} column(s) were taken for covariates of individuals, and kept as the "
            f"labels {', '.join(names)}. To name one, give columns={{'mass': '{names[0]}'}} or --column "
            f"mass={names[0]}."
        )
    labels = (cells.parse_animal_labels(column, options.notes) for column in columns)
    return {name: np.array(values, dtype=object) for name, values in zip(names, labels)}


def _commented_names(text: str, count: int, width: int) -> list[str]:
    """Return the names of the covariates from the opening comments, or [] if they give none.

    A comment may list them, as in "covariates: age and mass (g)", or be a heading such as "ch freq age mass".
    It must give `count` names, and a heading must have `width` fields in all.
    """
    opening = re.match(r"(?:\s*/\*.*?\*/)*", text[:5000], re.DOTALL)
    for comment in re.findall(r"/\*(.*?)\*/", opening[0] if opening else "", re.DOTALL):
        bare = re.sub(r"\([^()]*\)", "", comment)
        mentions = re.findall(r"(?i)covariates?(?:\s+names?)?\s*(?:[=:]|are\b|is\b)\s*([^.;=:]*)", bare)
        lists = [re.split(r",\s*(?:and\s)?|\sand\s", found) for found in mentions]
        headings = [re.split(r"[,\s]+", line.strip()) for line in bare.splitlines()]
        lists += [row[width - count :] for row in headings if len(row) == width and role_of(row[0]) == "ch"]
        for found in lists:
            names = [plain_name(name) for name in found]
            plain = all(name.isidentifier() and name.count("_") < 3 for name in names)
            if plain and len(set(names)) == len(names) == count:
                return names
    return []


def _records(text: str) -> list[tuple[int, list[str]]]:
    """Split the text into records without comments, and return each one's line number and fields."""
    pieces, position = [], 0
    while (start := text.find("/*", position)) >= 0:
        end = text.find("*/", start + 2)
        if end < 0:
            raise DataError(
                f"Row {text.count(chr(10), 0, start) + 1} opens a comment that is never closed. Add */."
            )
        pieces += [text[position:start], " " + "\n" * text.count("\n", start, end)]
        position = end + 2
    *statements, tail = "".join([*pieces, text[position:]]).split(";")
    records: list[tuple[int, list[str]]] = []
    line = 1
    for statement in [*statements, tail]:
        first = line + statement.count("\n", 0, len(statement) - len(statement.lstrip()))
        line += statement.count("\n")
        if not (fields := statement.split()):
            continue
        if re.search(r"(recovery\s+matrix|known\s+fate|nest\s+survival)", statement, re.IGNORECASE):
            raise DataError(
                f"Row {first} starts a summary table ({' '.join(fields[:2])}), not capture histories. lmte "
                "models live captures only."
            )
        if statement is tail:
            raise DataError(
                f"Row {first} does not end in a semicolon. Add one, or check that the file is whole."
            )
        if len(fields) < 2 or (records and len(fields) != len(records[0][1])):
            raise DataError(
                f"Row {first} has {len(fields)} field(s), where a record has a history and the same number "
                "of frequencies as the others. Check it for a missing semicolon or frequency."
            )
        records.append((first, fields))
    if not records:
        raise DataError("There are no histories in it. Check that it was saved.")
    return records


def _as_digits(histories: Column, options: ReadOptions) -> Column:
    """Recode a single letter for a capture as 1, and refuse the codes of multistate histories."""
    codes = sorted(set("".join(histories.cells).upper()) - set("0."))
    if len(codes) == 1 and codes[0].isalpha():
        options.notes.say(f"The letter {codes[0]} is a capture.")
        return replace(histories, cells=[cell.upper().replace(codes[0], "1") for cell in histories.cells])
    if codes != ["1"] and options.kind != "two-mark":
        i = next((i for i, cell in enumerate(histories.cells) if set(cell) - set("01.")), 0)
        raise histories.error(
            i,
            f"the histories use the codes {', '.join(codes[:20])}, as for several states. Give "
            "kind='multistate' (--kind multistate) for those, or kind='two-mark' (--kind two-mark) for two "
            "marks.",
            remedy(kind="multistate"),
        )
    return histories


def _refuse_live_dead(strings: list[str], options: ReadOptions) -> None:
    """Refuse MARK's live-dead (LDLD) histories, where a 1 in an even place is always the last 1."""
    deaths = [text for text in strings if "1" in text[1::2]]
    paired = len(strings[0]) % 2 == 0 and len(strings[0]) >= 6 and len(deaths) >= 5
    if (
        options.kind is None
        and paired
        and all(text[1::2].index("1") * 2 + 1 == text.rindex("1") for text in deaths)
        and any(text[::2].count("1") > 1 for text in strings)
    ):
        raise DataError(
            "These look like live-dead pairs (LDLD), not capture histories: nothing ever follows a 1 in an "
            "even place. lmte models live captures only. If they are plain histories, give "
            "kind='histories' (--kind histories)."
        )


def _group_names(numbers: list[Column], strings: list[str], options: ReadOptions) -> list[str]:
    """Return a name for each column of frequencies.

    The format does not say which columns are groups, so unless the user names them only clear cases are
    accepted. `numbers` has all the columns after the history, of which the frequencies come first.
    """
    if options.groups:
        if len(options.groups) > len(numbers) or len(set(options.groups)) < len(options.groups):
            raise DataError(
                f"{list(options.groups)} are not different names for some of the {len(numbers)} columns "
                "after the history. Name each group once."
            )
        n_named = len(options.groups)
        for i, row in enumerate(zip(*(column.cells for column in numbers))):
            if set(row[:n_named]) == {"0"} and set(row[n_named:]) - {"0"} and "0" in numbers[n_named].cells:
                raise numbers[n_named].error(
                    i,
                    "this history has animals only in a column that is not named as a group. Give one name "
                    "for each group, such as male,female.",
                )
        return list(options.groups)
    is_whole = [all(re.fullmatch(r"[-+]?\d{1,9}", cell) for cell in column.cells) for column in numbers]
    whole = len(numbers) if all(is_whole) else is_whole.index(False)
    if whole > 1:
        values = np.array([column.cells for column in numbers[:whole]], dtype=np.int64).T
        one_group_each = ((values != 0).sum(axis=1) <= 1).all()
        is_distinct = len(set(strings)) == len(strings)
        summary = whole == len(numbers) and is_distinct and (np.abs(values).max(axis=0) > 1).all()
        if not (one_group_each or summary):
            raise DataError(
                f"The {whole} columns of whole numbers after the history could be groups or covariates; the "
                "format does not say. Name the groups (groups=['male', 'female'] or --groups male,female); "
                "one name means one group."
            )
        text = f"The {whole} columns after the history were taken for the frequencies of {whole} groups."
        options.notes.say(text, is_guess=not one_group_each)
    return [f"g{j + 1}" for j in range(max(whole, 1))]
