"""Recognise what a column holds from the words of its heading, in several languages.

A heading is either a documented name of a role, or has words that suggest a subject. Most subjects are roles;
a few, such as "site" and "species", only guide other guesses.
"""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

_NAMES = {  # the documented headings of each role
    "period": "period primary primary_period primary_session session season",
    "occasion": "occasion secondary secondary_occasion occ visit",
    "n_occasions": "n_occasions occasions number_of_occasions",
    "marked": "marked newly_marked new_marks released releases tagged newly_tagged",
    "unmarked": "unmarked released_unmarked",
    "lost": "lost loss losses dead died deaths trap_deaths mortality trap_mortality removed fate",
    "caught": "caught total_caught catch total_catch captured captures total_captures detected seen",
    "batch": "batch colour color",
    "count": "freq frequency count counts n animals recaptures recaptured",
    "type": "type event",
    "ch": "ch history capture_history encounter_history histories",
    "id": "id animal animal_id individual individual_id tag tag_id ring band",
    "date": "date datetime capture_date",
    "group": "group",
    "skipped": "skipped",
    "total": "total totals sum subtotal grand_total",
    "remark": "note notes comment comments remark remarks",
}
_NAMED = {name.replace("_", ""): role for role, names in _NAMES.items() for name in names.split()}
ROLES = (*_NAMES, "flank", "recaptures", "returned", "at_large", "trap", "state")
TIME_ROLES = ("period", "occasion", "date")

_FILLER = "no nr num numero nummer number of the de del des anzahl nb nombre"
_ANIMALS = "fish animal animals individual individuals frogs birds total n count"
_FIELDWORK = "trap trapping sampling sample survey capture field id index code name"
# For each subject of a heading: the keywords that mean it, and the words that may stand beside them.
_WORDS = {
    "id": (
        "tag pit ring band individual indiv ind animal chip microchip transponder transmitter toeclip "
        "individu individuo individuum tier marke bague anillo anilla anello anilha marca marque",
        "id code name ear leg wing fin pit metal floy rfid unique primary fish bird left right serial",
    ),
    "date": (
        "date datetime timestamp day night datum fecha data dato jour dia paivamaara",
        "capture collect collected collection survey sample sampling trap trapping event visit observation "
        "obs detection encounter sighting photo catch caught and time utc local fang captura cattura",
    ),
    "period": (
        "period primary session season trip bout campaign event round periode periodo sesion sessione "
        "saison campagne campana kampagne",
        _FIELDWORK,
    ),
    "occasion": (
        "occasion secondary occ visit survey night day sample replicate rep pass ocasion occasione "
        "ocasiao visite visita passage nuit jour noche dia muestreo durchgang termin begehung",
        f"{_FIELDWORK} period session",
    ),
    "marked": (
        "marked marks tagged tags new ringed banded clipped markiert marques marcados marcati",
        f"{_ANIMALS} newly and released applied given neu nouveaux nuevos",
    ),
    "unmarked": ("unmarked untagged unmarkiert", f"{_ANIMALS} released"),
    "caught": (
        "caught catch captured captures gefangen fang capturados capturas catturati",
        f"{_ANIMALS} all gesamt",
    ),
    "recaptures": (
        "recaptures recaptured recapture recaps recap resighted resightings wiederfange wiederfang "
        "recapturas recapturados ricatture",
        f"{_ANIMALS} marked marks",
    ),
    "returned": ("returned retmarks returns", f"{_ANIMALS} marked marks tagged with to population"),
    "at_large": ("atlarge cumulative previously extant", f"{_ANIMALS} marked marks tagged"),
    "lost": (
        "lost dead died death deaths mortality mortalities morts mort killed removed removals fate tot "
        "tote muerto muertos morti",
        f"{_ANIMALS} in on at trap capture handling is found",
    ),
    "fate": (
        "status disposition outcome condition state zustand etat estado destino",
        f"{_FIELDWORK} release",
    ),
    "count": ("count freq frequency number anzahl effectif cantidad frecuencia", _ANIMALS),
    "batch": ("batch colour color farbe couleur colore", "mark marking tag dye paint vie elastomer code id"),
    "ch": ("ch history histories hist", "capture cap encounter enc detection string"),
    "flank": ("flank side flanc flanco flanke seite cote lado lato view", "body photo image photographed"),
    "site": (
        "site plot pond location locality loc grid stream river lake station transect reach area place "
        "colony island wetland creek pool cave beach forest meadow region web line standort gebiet teich "
        "ort gewasser flache lieu mare etang parcelle sitio lugar localidad parcela charca sito",
        "id code name study trap trapping capture",
    ),
    "trap": ("trap net gear falle piege trampa trappola armadilha", "id code name"),
    "species": ("species taxon spp sp scientific art espece especie specie", "id code name common"),
    "trait": ("sex age stage class morph size gender geschlecht alter sexe sexo sesso edad", "life code"),
}
# A heading with one of these, such as "tag colour", describes a tag, day or survey but does not identify it.
_ANCILLARY = frozenset(
    [
        "type",
        "colour",
        "color",
        "status",
        "lost",
        "loss",
        "replaced",
        "removed",
        "old",
        "previous",
        "size",
        "length",
        "weight",
        "mass",
        "position",
        "birth",
        "born",
        "entered",
        "entry",
        "modified",
        "edited",
        "created",
        "published",
        "publication",
        "identified",
        "processed",
        "set",
        "effort",
        "duration",
        "hours",
        "temp",
        "temperature",
        "sample",
        "trap",
        "observer",
        "recorder",
        "event",
        "record",
        "row",
        "photo",
        "image",
        "receiver",
        "net",
        "camera",
        "qf",
        "flag",
    ]
)
NAMED, SPELLED, MENTIONED = 3, 2, 1  # the scores of `suggests`


def plain_name(cell: str) -> str:
    """Return a heading in lower case with underscores, as a formula can use it."""
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


@lru_cache(maxsize=4096)
def role_of(cell: str) -> str | None:
    """Return the role of which this heading is a documented name, or None."""
    name = plain_name(cell[:40])
    bare = re.sub(r"^(?:no|num|number|n)_(?:of_)?|_(?:no|num|number)$", "", name)
    return _NAMED.get(name.replace("_", "")) or _NAMED.get(bare.replace("_", ""))


def unaccented(text: str) -> str:
    """Return the text without its accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def words_of(heading: str) -> list[str]:
    """Split a heading into lower-case words: "collectDate (UTC)" gives collect and date."""
    bare = unaccented(re.sub(r"[(\[].*", "", heading[:60]))
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).casefold())


def suggests(heading: str, subject: str) -> int:
    """Score how strongly a heading suggests a subject.

    The score is NAMED for a documented name, SPELLED if all its words fit the subject, MENTIONED if one of
    them does, and otherwise 0.
    """
    if role_of(heading) == subject:
        return NAMED
    words = words_of(heading)
    keywords, joined = _WORDS[subject][0].split(), "".join(words)
    # The plain search spares most headings the compiling of a long pattern.
    if any(word in joined for word in keywords) and _heading_pattern(subject).fullmatch(joined):
        return SPELLED
    return MENTIONED if any(word in keywords for word in words) and not is_ancillary(heading) else 0


def describes_animal(heading: str) -> bool:
    """Return whether a heading names an attribute of an animal, and so says nothing of sampling effort."""
    is_id = suggests(heading, "id") >= SPELLED
    return bool(suggests(heading, "trait") or suggests(heading, "species") or is_id)


def dates_no_capture(heading: str) -> bool:
    """Return whether a second column of dates is headed as plans or releases are, and so as no capture."""
    return not {"due", "next", "planned", "scheduled", "expected", "release", "released"}.isdisjoint(
        words_of(heading)
    )


def is_ancillary(heading: str) -> bool:
    """Return whether a heading is of ancillary information, such as a tag's colour or a date of birth."""
    return not _ANCILLARY.isdisjoint(words_of(heading))


def is_role_heading(heading: str) -> bool:
    """Return whether a cell reads as the heading of a role, and so could be part of the header."""
    if role := role_of(heading):
        return role not in ("total", "remark")
    subjects = ("id", "date", "period", "occasion", "marked", "caught", "recaptures", "ch")
    return heading[:1].isalpha() and any(suggests(heading, subject) >= SPELLED for subject in subjects)


@lru_cache
def _heading_pattern(subject: str) -> re.Pattern[str]:
    """Compile the pattern of a subject's headings, whose words may be run together as in "eartagno"."""
    keywords, beside = ("|".join(words.split()) for words in _WORDS[subject])
    beside += "|" + "|".join(_FILLER.split())
    return re.compile(f"(?:{beside}){{0,4}}(?:{keywords})(?:{keywords}|{beside}){{0,4}}")
