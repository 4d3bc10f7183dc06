"""A folder's classes from a file."""

import json
from pathlib import Path

import pytest
from PIL import Image

from torch_vi.gan.data import load

NAMES = ["00/0.png", "00/1.png", "01/2.png", "01/3.png"]
LABELS = ["10", "2", "2", "10"]


@pytest.fixture(autouse=True)
def _shards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in NAMES:
        (tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (2, 2)).save(tmp_path / "data" / name)


def labels_of(data):
    return [data.classes[number] for number in data.labels]


def with_json(content, **options):
    Path("data/dataset.json").write_text(json.dumps(content))
    return load("data", **options)


@pytest.mark.parametrize("kind", [int, str, float, lambda n: [int(n) == i for i in range(11)]])
def test_stylegans_file_comes_before_the_subfolders(kind):
    data = with_json({"labels": [*zip(NAMES, map(kind, LABELS), strict=True)][::-1]})
    assert (labels_of(data), data.classes) == (LABELS, ["2", "10"])
    assert load("data", labels="folders").classes == ["00", "01"]


def test_a_file_without_labels_means_no_classes_and_another_kind_is_passed_over():
    assert with_json({"labels": None}).labels is None
    assert with_json({"author": "me"}).classes == ["00", "01"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("head", "line"),
    [
        ("", "{name},{label}"),
        ("", "{name}|{label}.0"),
        ("My photos\n\nkind;file\n", '{label}; "{name}"'),
        (",file,width,Label\n", "{reverse},./{name},2,{label}"),
        ("id\tbreed\nother\t5\n", "{number}\t{label}"),
        ("path,class,\n", "data\\0{shard}\\{number}.png,{label},"),
    ],
)
def test_a_table_as_people_write_it(head, line, encoding):
    lines = [
        line.format(name=name, label=LABELS[i], number=i, reverse=3 - i, shard=i // 2)
        for i, name in enumerate(NAMES)
    ]
    Path("my.csv").write_text(head + "\n".join(lines), encoding=encoding, newline="\r\n")
    assert labels_of(load("data", labels="my.csv")) == LABELS


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("labels.csv", "0.png,a\n1.png,b\n2.png,\n", "no label for 2 images, such as 01/2.png"),
        ("labels.csv", "0.png,a\n00/0.png,b\n", "has the labels 'a' and 'b'"),
        ("labels.csv", "0.png,a,b\n", "the heading label"),
        ("labels.csv", "file,width,label\n0.png,2,\n", "no label for 4 images"),
        ("labels.csv", "", "names none of the images"),
        ("dataset.json", '{"labels": [["0.png", [0.5, 0.5]]]}', "not a name with one class"),
        ("dataset.json", '{"labels": [', "line 2"),
    ],
)
def test_a_faulty_file_is_explained_and_the_subfolders_do_not_stand_in(name, text, message):
    Path("data", name).write_text(text)
    found = load("data")
    assert found.labels is None
    assert message in found.label_fault
    with pytest.raises(ValueError, match=message):
        load("data", labels=f"data/{name}")


def test_only_a_folder_takes_a_file_of_labels():
    with pytest.raises(ValueError, match="labels is for a folder"):
        load("ring", labels="my.csv")


@pytest.mark.parametrize(
    ("odd", "note"),
    [
        ("CAT", "'CAT' and 'cat' are separate"),
        ("cat.", "'cat' and 'cat.' are separate"),
        ("NaN", "'NaN' counts as a class"),
        ("#DIV/0!", "'#DIV/0!' counts as a class"),
        ("1.000", "the 3 classes"),
    ],
)
def test_a_doubtful_label_is_kept_and_named(odd, note):
    written = ["cat", "cat", "1", odd]
    data = with_json({"labels": [*zip(NAMES, written, strict=True)]})
    assert labels_of(data) == written
    assert note in " ".join(data.notes)
