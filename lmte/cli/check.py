"""`lmte check` shows how a file was understood, or else all that is wrong with it."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from lmte.cli.console import preview_text
from lmte.data import Data
from lmte.output import describe, text
from lmte.output.protocol import protocol_chart
from lmte.output.state_tables import pooling_sections
from lmte.output.timeline import timeline_text
from lmte.readers.diagnosis import Diagnosis
from lmte.readers.table import Notes
from lmte.readers.table.remedies import command_words


def reading_text(data: Data, notes: Notes) -> str:
    """Return what the data hold, how they were read, their days of sampling and their first rows."""
    parts = [
        text.facts_text(describe.data_facts(data)),
        *text.bullets("Understood", notes.lines),
        *text.bullets("Assumed: please check", notes.assumptions),
        *filter(None, [timeline_text(data), protocol_chart(data)]),
        *map(text.section_text, pooling_sections(data)),
    ]
    return "\n\n".join([*parts, preview_text(data)])


def whole_command(files: Sequence[str], arguments: Mapping[str, Any]) -> str:
    """Return the command that reads these files with these arguments of `lmte.read`."""
    return shlex.join(["lmte", "check", *files, *command_words(arguments)])


def faults_text(files: Sequence[str], diagnosis: Diagnosis) -> str:
    """Return every fault that was found, and then the command that is believed to read the files."""
    first, *others = map(str, diagnosis.faults)
    # Each fault opens with the names of the files, which need saying only once.
    lead = f"{', '.join(files)}: "
    lines = [first, *(f"Also: {fault.removeprefix(lead)}" for fault in others)]
    in_file = [fault for fault in diagnosis.faults if fault.remedy is None]
    if any(fault.rows for fault in in_file[:-1]):
        lines.append(
            "Each row at fault was left out to look for the next fault, which may only follow from that."
        )
    if diagnosis.reading is None:
        closing = "More may be wrong beyond that. Once it is mended, try"
    else:
        closing = (
            "Once those rows are corrected, this should read it"
            if in_file
            else "This reads it, if these choices are right"
        )
    return "\n".join([*lines, f"{closing}:", f"  {whole_command(files, diagnosis.arguments)}"])
