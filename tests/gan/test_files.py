"""A checkpoint is read as it was written, or not at all."""

import pytest
import torch

from torch_vi.gan import files

WEIGHTS = torch.arange(1.0, 9.0)
CONTENTS = dict.fromkeys(sorted(files._CHECKPOINT_KEYS), 7) | {"generator": WEIGHTS}


def assert_whole(loaded):
    assert torch.equal(loaded["generator"], WEIGHTS)
    expected = CONTENTS | {"version": files.CHECKPOINT_VERSION}
    assert loaded | {"generator": 0} == expected | {"generator": 0}


def test_no_damaged_byte_changes_what_is_loaded(tmp_path):
    files.save_checkpoint(tmp_path, CONTENTS)
    path = tmp_path / files.CHECKPOINT
    sound, messages = path.read_bytes(), []
    for place, byte in enumerate(sound):
        path.write_bytes(sound[:place] + bytes([byte ^ 0x10]) + sound[place + 1 :])
        try:
            assert_whole(files.load_checkpoint(tmp_path))
        except ValueError as error:
            messages.append(str(error))
    assert messages
    assert all("is damaged" in message for message in messages)


def test_checksums_are_written_although_a_model_turned_them_off(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        files.save_checkpoint(tmp_path, CONTENTS)
        assert not torch.serialization.get_crc32_options()
    finally:
        torch.serialization.set_crc32_options(True)
    assert_whole(files.load_checkpoint(tmp_path))


def test_a_file_without_checksums_is_refused(tmp_path):
    contents = CONTENTS | {"version": files.CHECKPOINT_VERSION}
    torch.save(contents, tmp_path / files.CHECKPOINT, _use_new_zipfile_serialization=False)
    with pytest.raises(ValueError, match="not a checkpoint"):
        files.load_checkpoint(tmp_path)
