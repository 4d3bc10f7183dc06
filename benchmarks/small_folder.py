"""Write the first images of Fashion-MNIST as PNG files, with a subfolder for each class.

    python benchmarks/small_folder.py FOLDER [--count N]

The runs in gans.md train on it, to show what augmentation does for a small folder.
"""

import argparse
from pathlib import Path

import torch
from torchvision.transforms.functional import to_pil_image

from torch_vi.gan import data, pictures


def main(folder: Path, count: int) -> None:
    clothes = data.load("fashion-mnist")
    assert clothes.labels is not None
    for number, image in enumerate(pictures.to_unit(clothes[torch.arange(count)])):
        path = folder / clothes.classes[clothes.labels[number]] / f"{number}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        to_pil_image(image.mul(255).round().byte()).save(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=500)
    main(**vars(parser.parse_args()))
