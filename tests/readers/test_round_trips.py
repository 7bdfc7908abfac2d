"""Whatever was written is read back, however it was saved; a read that succeeds loses no animal."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reader_samples import ANIMALS, DAYS, RECORDS, SHEET

import lmte
from lmte import Design, Histories
from lmte.data import calendar_of
from support import VALUES

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")


@st.composite
def studies(draw):
    occasions = draw(st.lists(st.integers(1, 4), min_size=2, max_size=4))
    kind = draw(st.sampled_from(["batch", "pooled", "histories", "two-mark"]))
    size = draw(st.sampled_from([12, 300, {"north": 40, "süd": 60}]))
    handling = draw(st.sampled_from([{}, {"loss": 0.2}, {"marking": 0.7}]))
    if kind == "two-mark" or (kind == "histories" and "marking" in handling):
        handling = {}
    truth = VALUES | {"N": size, "both_marks": 0.4, "linked": 0.5} | handling
    data = lmte.simulate(occasions, None, truth, kind, draw(st.integers(0, 10**6)))
    assume(data.n_marked > 3)
    return data, {} if kind in ("batch", "pooled") else {"design": data.design, "kind": kind}


@given(studies())
def test_a_data_frame_round_trip(study):
    data, options = study
    assert lmte.read(data.to_frame(), **options) == data


@settings(max_examples=300)
@given(
    study=studies(),
    delimiter=st.sampled_from([",", ";", "\t"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    impossible=st.sampled_from(["", "-", "NA", "0", "n/a"]),
    case=st.sampled_from([str, str.upper, str.title]),
    pad=st.sampled_from(["{}", " {} ", '"{}"']),
    title=st.sampled_from(["", "Frog survey 2024", "Révision 3: counts"]),
    empty_rows=st.booleans(),
    total=st.booleans(),
)
def test_a_file_as_people_save_it(
    tmp_path_factory, study, delimiter, encoding, newline, impossible, case, pad, title, empty_rows, total
):
    data, options = study
    table = data.to_frame()
    rows = [[case(name) for name in table], *table.astype(object).fillna(impossible).to_numpy().tolist()]
    if total:
        rows.append(
            [
                "Total",
                *(table[name].sum() if name in ("marked", "freq") else "" for name in table.columns[1:]),
            ]
        )
    lines = [title] * bool(title) + [delimiter.join(map(pad.format, row)) for row in rows]
    between = newline + (delimiter * (table.shape[1] - 1) + newline) * empty_rows
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(between.join(lines).encode(encoding))
    assert lmte.read(path, **options) == data


@given(st.lists(st.integers(1, 3), min_size=2, max_size=4), st.integers(0, 10**6))
def test_mark_files_and_capture_records_round_trip(tmp_path_factory, occasions, seed):
    data = lmte.simulate(occasions, None, VALUES | {"N": 60, "loss": 0.1}, "histories", seed)
    path = tmp_path_factory.getbasetemp() / "saved.inp"
    path.write_text("".join(f"{ch} {freq};\n" for ch, freq in data.to_frame().to_numpy()))
    assert lmte.read(path, occasions) == data
    rows = [
        (
            f"T{i}",
            *calendar_of(data.design).pairs[t],
            "yes" if data.lost[i] and not data.matrix[i, t + 1 :].any() else "",
        )
        for i, t in np.argwhere(data.matrix)
    ]
    shuffled = pd.DataFrame(rows, columns=["tag", "period", "occasion", "died"]).sample(
        frac=1, random_state=1
    )
    assert lmte.read(shuffled, occasions) == data


@settings(max_examples=400)
@given(
    text=st.sampled_from(
        [SHEET, RECORDS.format(*DAYS), "ch,freq\n0110,1\n1001,2\n", "9,4,2\n,7,3\n,,5\n", "01 1;\n10 2;\n"]
    ),
    edits=st.lists(
        st.tuples(st.integers(0, 120), st.integers(0, 6), st.text('0129,;.-"\n xé/', max_size=3)), max_size=4
    ),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, text, edits):
    for place, length, insert in edits:
        text = text[: place % (len(text) + 1)] + insert + text[place % (len(text) + 1) + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(text.encode())
    try:
        assert lmte.read(path, gap=7).design.n_occasions > 0
    except (lmte.DataError, lmte.TooLargeError) as error:
        assert str(error).startswith(str(path))


SURVEYS = [datetime.date(2023, month, day) for month in (4, 6, 9) for day in (2, 3, 14)]
EXTRAS = {
    "adult": ["0", "1"],
    "Recap": ["N", "Y"],
    "male": ["0", "1"],
    "Pond": ["1"],
    "mass (g)": ["", "21", "19", "NA"],
    "notes": ["", "pond", '"', 'tail 2" short', "n", "seen", '"big one', "dead leaf"],
    "observer": ["AB", "CD", '"'],
    "testes": ["", "scrotal"],
}


@st.composite
def notebooks(draw):
    """Capture records as somebody typed them, with no quoting, and the captures that they stand for."""
    captures = draw(
        st.lists(st.tuples(st.integers(1, 9), st.sampled_from(SURVEYS)), min_size=6, max_size=25, unique=True)
    )
    assume(len({animal for animal, _ in captures}) < len(captures))
    tag = draw(st.sampled_from(["A{}", "{}", "98512100012345{}", "0{}", "R-{}x", "{}E5", "10{}"]))
    day = draw(
        st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%a %m/%d/%Y", "%y-%m-%d", "%d.%m.%y", "%d %b %Y 07:30"])
    )
    columns = {
        draw(st.sampled_from(["id", "pit_tag_id", "Ear tag no.", "individualID", "Ringnummer", "FrogID"])): [
            tag.format(animal) for animal, _ in captures
        ],
        draw(st.sampled_from(["date", "collectDate", "Datum", "Fecha de captura", "when"])): [
            date.strftime(day) for _, date in captures
        ],
    }
    for name in draw(st.lists(st.sampled_from(list(EXTRAS)), unique=True, max_size=4)):
        columns[name] = [draw(st.sampled_from(EXTRAS[name])) for _ in captures]
    order, delimiter = draw(st.permutations(list(columns))), draw(st.sampled_from(",;\t"))
    rows = [order, *zip(*(columns[name] for name in order))]
    return "\n".join(map(delimiter.join, rows)), captures


@settings(max_examples=250)
@given(notebooks())
def test_a_read_that_succeeds_gives_back_the_animals_written(tmp_path_factory, notebook):
    text, captures = notebook
    path = tmp_path_factory.getbasetemp() / "notebook.csv"
    path.write_text(text)
    try:
        data = lmte.read(path, gap=20, time_unit=1)
    except lmte.DataError as error:
        assert re.search("could be swapped|quotation mark|ditto mark|--column (id|caught)=", str(error))
        return
    days = sorted({date for _, date in captures})
    starts = [
        min(date for date in days if date.month == month) for month in sorted({date.month for date in days})
    ]
    design = Design(
        [sum(date.month == start.month for date in days) for start in starts],
        [step.days for step in np.diff(starts)],
    )
    matrix = [[(animal, date) in captures for date in days] for animal in {animal for animal, _ in captures}]
    assert Histories(data.matrix, Design(data.design.occasions, data.design.intervals)) == Histories(
        matrix, design
    )


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(1, 7), st.sampled_from(['"', "'", "\x96", "\xe9", '""', " ", '" x'])),
        max_size=4,
    )
)
def test_stray_characters_in_notes_cost_no_capture(tmp_path_factory, strays):
    lines = [
        f"{line},notes" if i == 0 else f"{line}," for i, line in enumerate(RECORDS.format(*DAYS).split())
    ]
    for row, stray in strays:
        lines[row] += stray
    path = tmp_path_factory.getbasetemp() / "strays.csv"
    path.write_bytes("\n".join(lines).encode("latin-1"))
    try:
        assert lmte.read(path, gap=7) == ANIMALS
    except lmte.DataError as error:
        assert "quotation mark" in str(error)
