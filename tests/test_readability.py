"""The source keeps to the field's words and to plain idioms, and says what it computes."""

import ast
from pathlib import Path

import pytest

import readability

HARD_TO_READ = '''
"""Of numbers."""
class Twice: ...
def found(own):
    for mistake in own if own else ():
        raise ValueError("no " * bool(mistake))
'''


@pytest.mark.parametrize("check", readability.CHECKS, ids=lambda check: check.__name__)
def test_the_source_is_plain(check):
    assert list(check(readability.sources())) == []
    bad = {Path(f"folder/{i}.py"): ast.parse(HARD_TO_READ) for i in range(readability.MOST_FILES + 1)}
    assert list(check(bad))
