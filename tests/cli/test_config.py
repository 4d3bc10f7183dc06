import pytest

from torch_vi.cli import config

TEXT = "# Größe\nseed: 3\noptimizer:\n  lr: 2e-4\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_config_as_editors_save_it(encoding, newline, tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text(TEXT, encoding=encoding, newline=newline)
    values = config.read(str(path), ["optimizer.betas=[0, 9e-1]"])
    assert values == {"seed": 3, "optimizer": {"lr": 2e-4, "betas": [0, 0.9]}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2\n", "line 2: the key 'seed' appears twice"),
        ("seed: [1\n", "line 2"),
        ("", "is empty"),
        ("- seed\n", "holds a list"),
        ("seed: !!python/object/apply:os.getcwd []\n", "line 1"),
    ],
)
def test_a_broken_config_gets_its_line_and_cause(text, message, tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        config.read(str(path))


def test_an_unknown_name_gets_the_nearest_shipped_one():
    with pytest.raises(FileNotFoundError, match="Did you mean 'digits'"):
        config.read("digit")
