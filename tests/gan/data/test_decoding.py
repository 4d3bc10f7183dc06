"""Each kind of image file gives the right pixels, or is named."""

import struct
import zlib

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from PIL import Image, PngImagePlugin

from torch_vi.gan.data import decoding, load

NOISE = np.random.default_rng(0).integers(256, size=(48, 48, 3), dtype=np.uint8)
RAMP = np.arange(0, 256, 17).reshape(4, 4)


def flat(mode, colour):
    image = Image.new(mode, (8, 8), colour)
    if mode == "P":
        image.putpalette([10, 20, 30, 90, 90, 90])
    return image


@pytest.mark.parametrize(
    ("name", "image", "options", "expected"),
    [
        ("a.png", flat("L", 77), {}, [77]),
        ("a.png", flat("1", 1), {}, [255]),
        ("a.png", flat("LA", (0, 51)), {}, [204]),
        ("a.png", flat("RGBA", (255, 0, 100, 102)), {}, [255, 153, 193]),
        ("a.png", flat("RGB", (1, 2, 3)), {"transparency": (1, 2, 3)}, [255] * 3),
        ("a.png", flat("P", 0), {}, [10, 20, 30]),
        ("a.png", flat("P", 1), {}, [90]),
        ("a.png", flat("P", 1), {"transparency": bytes([255, 51])}, [222]),
        ("a.png", flat("I;16", 25700), {}, [100]),
        ("a.png", flat("I;16", 200), {}, [1]),
        ("a.png", flat("I;16", 200), {"transparency": 200}, [255]),
        ("a.gif", flat("P", 0), {"transparency": 0}, [255] * 3),
        ("a.gif", flat("P", 0), {"save_all": True, "append_images": [flat("P", 1)]}, [10, 20, 30]),
        ("a.png", flat("L", 9), {"save_all": True, "append_images": [flat("L", 99)]}, [9]),
        ("a.jpg", flat("CMYK", (255, 0, 0, 55)), {"quality": 100}, [0, 200, 200]),
        ("a.tif", flat("CMYK", (0, 255, 0, 0)), {}, [255, 0, 255]),
        ("a.tif", flat("I;16B", 25600), {}, [100]),
        ("a.tif", flat("I;16", 25700), {"tiffinfo": {262: 0}}, [155]),
        ("a.pgm", flat("I;16", 200), {}, [1]),
        ("a.webp", flat("RGB", (5, 6, 7)), {"lossless": True}, [5, 6, 7]),
        ("A.BMP", flat("RGB", (5, 6, 7)), {}, [5, 6, 7]),
        ("a.jpg", flat("L", 77), {"format": "PNG"}, [77]),
        ("no extension", flat("L", 77), {"format": "PNG"}, [77]),
        ("a.jpg", flat("L", 77), {"exif": b"Exif\0\0nonsense", "quality": 100}, [77]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_colour_arrives(name, image, options, expected, tmp_path, levels):
    image.save(tmp_path / name, **options)
    pixels = levels(load(str(tmp_path)))[0].transpose(1, 2, 0)
    assert_allclose(pixels, np.tile(expected, (8, 8, 1)), atol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "black", "white"),
    [
        *(("f4", *span) for span in [(0, 1), (-1, 1), (0, 255), (0, 65535)]),
        *(("i4", *span) for span in [(0, 255), (0, 65535), (-32768, 32767), (0, 2**31 - 1)]),
    ],
)
def test_deep_images_share_one_range(dtype, black, white, tmp_path, levels):
    ramps = np.stack([RAMP, RAMP // 255])
    for name, ramp in zip("ab", ramps, strict=True):
        values = (black + ramp * (white - black) / 255).astype(dtype)
        Image.fromarray(values).save(tmp_path / f"{name}.tiff")
    data = load(str(tmp_path))
    assert_allclose(levels(data)[:, 0], ramps, atol=1e-4)
    assert f"from {black} (black) to {white} (white)" in data.notes[-1]


def test_unsigned_32_bit_values_do_not_wrap(tmp_path, levels):
    path = tmp_path / "a.tif"
    Image.fromarray(np.uint32(RAMP * 0x01010101).view(np.int32)).save(path)
    signed, unsigned = (struct.pack("<HHIH", 339, 3, 1, kind) for kind in (2, 1))
    path.write_bytes(path.read_bytes().replace(signed, unsigned))
    assert_allclose(levels(load(str(tmp_path)))[0, 0], RAMP, atol=1e-4)


STORED = {  # how a camera stores an upright picture, by EXIF's orientation
    1: lambda a: a,
    2: np.fliplr,
    3: lambda a: np.rot90(a, 2),
    4: np.flipud,
    5: np.transpose,
    6: np.rot90,
    7: lambda a: np.rot90(a, 2).T,
    8: lambda a: np.rot90(a, -1),
}


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_exif_turns_images_upright_before_the_crop(suffix, tmp_path, levels):
    upright = NOISE[:8, :13, 0]
    for orientation, store in STORED.items():
        exif = Image.Exif()
        exif[0x0112] = orientation
        options = {"jpg": {"quality": 100}, "webp": {"lossless": True}}.get(suffix, {})
        Image.fromarray(store(upright)).save(
            tmp_path / f"{orientation}.{suffix}", exif=exif, **options
        )
    found = levels(load(str(tmp_path), channels=1))[:, 0]
    assert_allclose(found, np.tile(upright[:, 2:10], (8, 1, 1)), atol=2.1)


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_shrinking_keeps_the_centre_and_averages_stripes(suffix, tmp_path, levels):
    pixels = np.zeros((240, 400), np.uint8)
    pixels[:, 80:320:3] = 240
    Image.fromarray(pixels).save(tmp_path / f"wide.{suffix}", quality=95)
    Image.fromarray(pixels.T).save(tmp_path / f"tall.{suffix}", quality=95)
    assert_allclose(levels(load(str(tmp_path), image_size=6)), 80, atol=3)


@pytest.mark.parametrize("suffix", ["png", "jpg", "gif", "bmp", "tif", "webp", "ppm"])
def test_a_truncated_file_is_named_before_training(suffix, tmp_path):
    path = tmp_path / f"cut.{suffix}"
    Image.fromarray(NOISE).save(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match=f"cut.{suffix}: "):
        load(str(tmp_path))


def test_bytes_after_the_end_do_no_harm(tmp_path, levels):
    flat("L", 77).save(tmp_path / "a.jpg", quality=100)
    with (tmp_path / "a.jpg").open("ab") as file:
        file.write(b"a phone's video")
    assert_allclose(levels(load(str(tmp_path))), 77, atol=1e-4)


@pytest.mark.parametrize("side", [10_001, 100_000])
@pytest.mark.filterwarnings("error")
def test_an_oversized_image_is_named_from_its_header(side, tmp_path):
    path = tmp_path / "huge.png"
    flat("L", 0).save(path)
    content = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])
    with pytest.raises(ValueError, match=r"huge.png: oversized.*100,000,000"):
        load(str(tmp_path))


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (1e20, "Scale them")])
def test_floats_that_are_no_pixels_are_named(value, message, tmp_path):
    flat("F", value).save(tmp_path / "a.tif")
    with pytest.raises(ValueError, match=f"a.tif: .*{message}"):
        load(str(tmp_path))


def test_damage_that_only_decoding_shows_is_named_then(tmp_path):
    for name in "abc":
        Image.fromarray(NOISE).save(tmp_path / f"{name}.png")
    content = (tmp_path / "b.png").read_bytes()
    (tmp_path / "b.png").write_bytes(content[:41] + bytes(100) + content[141:])
    data = load(str(tmp_path))
    (tmp_path / "c.png").unlink()
    data[torch.tensor([0])]
    for index, name in (1, "b.png"), (2, "c.png"):
        with pytest.raises(ValueError, match=f"{name}: "):
            data[torch.tensor([index])]


@pytest.mark.parametrize("kind", ["profile", "text", "xmp"])
def test_a_png_with_large_metadata_is_read(kind, tmp_path, levels, monkeypatch):
    large, text = "x" * 2**21, PngImagePlugin.PngInfo()
    if kind == "text":
        text.add_text("workflow", large, zip=True)
    elif kind == "xmp":
        text.add_itxt("XML:com.adobe.xmp", large, zip=True)
    profile = large.encode() if kind == "profile" else None
    flat("L", 77).save(tmp_path / "a.png", pnginfo=text, icc_profile=profile)
    usual = PngImagePlugin.MAX_TEXT_CHUNK
    assert_allclose(levels(load(str(tmp_path))), 77, atol=1e-4)
    assert usual == PngImagePlugin.MAX_TEXT_CHUNK
    monkeypatch.setattr(decoding, "MOST_METADATA_BYTES", 2**20)
    with pytest.raises(ValueError, match="limit for its metadata"):
        load(str(tmp_path))
