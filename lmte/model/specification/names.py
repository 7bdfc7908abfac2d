"""Names such as "phi[2,F]" and "p: weight" are made here for display, and only here are they taken apart."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from lmte.autodiff.tape import Value
from lmte.errors import ModelError

# A parameter's place in time, counted from 1: (), (period,) or (period, occasion).
Index = tuple[int, ...]
# An index, and then the level of each state variable that the parameter's formula names.
Key = tuple[int | str, ...]
# One group's real parameters, by family and key. A family is the name of a type of parameter, such as "phi".
Rates = dict[str, dict[Key, Value]]

_NAME = re.compile(r"(\w+)(?:\[(.+)\])?")
_PRODUCT = re.compile(r"(\w+\[[^\]]+\])\*(?:\(1-(\w+\[[^\]]+\])\)|(beta\[[^\]]+\]))")


class Cell(NamedTuple):
    """One value of a family: a row of its design matrix."""

    group: int
    at: Index
    levels: tuple[str, ...] = ()

    @property
    def key(self) -> Key:
        """Return the cell's key within its group."""
        return self.at + self.levels


def label(family: str, key: Key, group: str | None = None) -> str:
    """Return the name of a value, such as "phi[2,F]"."""
    parts = [*map(str, key), *([] if group is None else [group_label(group)])]
    return f"{family}[{','.join(parts)}]" if parts else family


def group_label(group: str) -> str:
    """Return a group as it stands in a name. A number is quoted, since it would read as a period."""
    return f"'{group}'" if group[:1].isdigit() and group.replace(",", "").isdigit() else group


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """Return the family of a name such as "p[2,3]", and the parts within its brackets."""
    match = _NAME.fullmatch(name.strip()) if isinstance(name, str) else None
    if match is None:
        raise ModelError(
            f"{name!r} is not a parameter's name. Write names as in 'phi', 'phi[1]' or 'p[2,3]'."
        )
    return match[1], tuple(part.strip() for part in match[2].split(",")) if match[2] else ()


def spells_group(parts: tuple[str, ...], group: str | None) -> bool:
    """Say whether the last parts of a name, from `split_name`, are those of a group, quoted or not."""
    spellings = (group, group_label(group)) if group else ()
    return any(parts == split_name(f"N[{text}]")[1] for text in spellings)


@lru_cache(maxsize=4096)
def family_of(name: str) -> str:
    """Return the family of any row of results; "slope" for a coefficient, and "product" for a product."""
    if is_coefficient(name):
        return "slope"
    return "product" if "]*" in name else name.split("[")[0]


def leading_family(name: str) -> str:
    """Return the family with which a name opens, even if it is that of a coefficient or of a product."""
    return split_coefficient(name)[0] or name.split("[")[0]


def is_first_period(name: str, family: str) -> bool:
    """Say whether a name is that of a family's value in the first period, of any group or level."""
    return name.startswith((f"{family}[1]", f"{family}[1,"))


def group_of_size(name: object) -> str | None:
    """Return the group in a name such as "N[F]", or None for any other name."""
    match = _NAME.fullmatch(str(name))
    return match[2] if match and match[1] == "N" else None


def size_name(abundance: str) -> str:
    """Return the name of the N to which a period's abundance belongs, such as "N[F]" for "alive[1,F]"."""
    _, has_group, rest = abundance.partition(",")
    return f"N[{rest}" if has_group else "N"


def coefficient_name(heading: str, column: str) -> str:
    """Return the name of a formula's coefficient, such as "p: weight".

    `heading` is the family; for class shares it is "logit share", or "share contrast 1" and so on.
    """
    return f"{heading}: {column}"


def is_coefficient(name: object) -> bool:
    """Say whether a name is that of a formula's coefficient."""
    return ": " in str(name).split("[")[0]


def split_coefficient(name: str) -> tuple[str, str]:
    """Return the family and the column of a formula's coefficient, or two empty strings for another name."""
    heading, _, column = name.partition(": ")
    return (heading.removeprefix("logit ").split()[0], column) if is_coefficient(name) else ("", "")


def product_name(first: str, second: str, is_complement: bool) -> str:
    """Return the name of a product of two probabilities, such as "phi[5]*(1-alpha[5])"."""
    return f"{first}*(1-{second})" if is_complement else f"{first}*{second}"


def split_product(name: object) -> tuple[str, str, bool] | None:
    """Return the arguments of `product_name` for a product of the last interval, or None for another name."""
    match = _PRODUCT.fullmatch(str(name))
    return (match[1], match[2] or match[3], bool(match[2])) if match else None
