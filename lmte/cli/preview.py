"""The first rows of the data, as `lmte check` shows them."""

from __future__ import annotations

import pandas as pd

from lmte.data import Data, Groups, samples_of
from lmte.data.histories import labels_of
from lmte.output.text import WIDTH

# A table of counts is checked against the field sheet. Of histories, a few show the pattern.
_COUNT_ROWS, _HISTORY_ROWS = 40, 12


def preview_text(data: Data) -> str:
    table = data.to_frame()
    rows = _HISTORY_ROWS if "ch" in table else _COUNT_ROWS
    factors = data.by if isinstance(data, Groups) else ()
    labels = [name for name in labels_of(samples_of(data)[0]) if name in table and name not in factors]
    shown = table.head(rows)
    # Labels that tell the animals apart are the last to go.
    for name in sorted(reversed(labels), key=lambda name: table[name].nunique() > 1):
        if len(_text(shown).partition("\n")[0]) > WIDTH:
            shown = shown.drop(columns=name)
    hidden = {"row": len(table) - len(shown), "label": table.shape[1] - shown.shape[1]}
    more = [f"{n:,} more {what}{'s' if n > 1 else ''}" for what, n in hidden.items() if n]
    return _text(shown) + (f"\n... and {' and '.join(more)}; --json has them all" if more else "")


def _text(table: pd.DataFrame) -> str:
    return table.astype(object).where(table.notna(), "").to_string(index=False)
