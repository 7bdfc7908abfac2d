import pytest

import lmte
from lmte.readers import understand


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return saved


@pytest.fixture
def read(saved):
    def read(content, *arguments, name="data.csv", **options):
        return lmte.read(saved(content, name), *arguments, **options)

    return read


@pytest.fixture
def noted(saved):
    """The data, and their warnings as one text."""

    def noted(content, *arguments, name="data.csv", **options):
        data, notes = understand(saved(content, name), *arguments, **options)
        return data, " ".join(notes.assumptions)

    return noted
