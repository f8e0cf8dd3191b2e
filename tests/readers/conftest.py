import pytest

import stefan_gpu as sg


@pytest.fixture
def read_path(tmp_path):
    """Read a common path from bytes, or from text whose lines are separated by " / "."""

    def read_path(content, **options):
        data = content if isinstance(content, bytes) else content.replace(" / ", "\n").encode()
        (tmp_path / "c.csv").write_bytes(data)
        return sg.read_common(tmp_path / "c.csv", **options)

    return read_path
