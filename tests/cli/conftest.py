import pytest

from torch_vi.cli import payoffs


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a file of payoffs."""

    def read(content, name="game.csv", **hints):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return payoffs.read(tmp_path / name, payoffs.Hints(**hints))

    return read
