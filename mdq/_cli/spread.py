"""The commands that spread points: cube, over the unit cube, and stipple, over a picture."""

import io
import math
from argparse import Namespace
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageOps

import mdq
from mdq._cli.output import say, write, write_table
from mdq._cli.parser import CUBE_KERNELS
from mdq._fitting.stippling import place_dots
from mdq._inputs.checks import require_at_most

MOST_DOTS = 1_000_000
PNG_SIDES = 1600, 4800  # The least and the most pixels on the longer side; more dots get more.
# Pillow opens some other formats by running outside programs.
_FORMATS = ["PNG", "JPEG", "GIF", "TIFF", "BMP", "WEBP", "PPM"]


def cube(args: Namespace) -> None:
    """Write the points, under the names x1, x2, …."""
    if args.star:
        points = mdq.cube.minimise_star(args.n, args.d, key=args.seed)
        name, value = "star", mdq.star_discrepancy(points)
    else:
        target = mdq.Uniform(np.zeros(args.d), np.ones(args.d))
        name = args.kernel or "kernel"
        kernel = args.kernel and getattr(mdq.kernels, CUBE_KERNELS[name])()
        result = mdq.quantise(target, args.n, kernel=kernel, key=args.seed)
        points, value = np.asarray(result.points).reshape(args.n, args.d), result.discrepancy
    write_table(args.output, [f"x{j + 1}" for j in range(args.d)], points.tolist())
    say(f"{args.n} points in [0, 1]^{args.d}; {name} discrepancy {value:.4g}.")


def stipple(args: Namespace) -> None:
    """Write the dots as SVG, PNG or CSV, by the ending of the output's name."""
    kind = Path(args.output or "").suffix.lower() or ".csv"
    if kind not in (".svg", ".png", ".csv"):
        raise ValueError(f"the output {args.output} must end in .svg, .png or .csv")
    require_at_most("stipple", "-n", args.n, MOST_DOTS, "ask for fewer dots")
    (path,) = args.files
    image = _read_grey(path)
    size = image.size
    if np.asarray(image).min() > 1 - 1e-6:
        raise ValueError(f"{path} is all white, so there is nowhere to put a dot")
    grey = _resample(image, args.n)
    height, width = grey.shape

    rows, columns = place_dots(1 - grey, args.n, np.random.default_rng(args.seed or 0)).T + 0.5
    dots = np.column_stack([columns / width, 1 - rows / height]).clip(0, 1) * size
    # Together the dots hold as much ink as the picture does.
    radius = args.radius or math.sqrt((1 - grey.mean()) * math.prod(size) / (math.pi * args.n))
    if kind == ".csv":
        write_table(args.output, ["x", "y"], dots.tolist())
    else:
        from_top = np.column_stack([dots[:, 0], size[1] - dots[:, 1]])
        write(args.output, (_svg if kind == ".svg" else _png)(from_top, radius, size))
    say(f"{args.n} dots of radius {radius:.3g}, on {size[0]} x {size[1]} pixels.")


def _read_grey(path: str) -> Image.Image:
    """The picture upright and on white paper, from 0 for black to 1 for white."""
    with open(path, "rb") as file:
        try:
            image = ImageOps.exif_transpose(Image.open(file, formats=_FORMATS))
        except Image.UnidentifiedImageError:
            raise ValueError(f"{path} is not an image in any of {', '.join(_FORMATS)}") from None
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
            raise ValueError(f"{path} cannot be read as an image: {error}") from error
    if image.mode[0] in "IF":  # Pillow would clip these deep greys at 255
        grey = np.asarray(image, np.float32)
        if not np.isfinite(grey).all():
            raise ValueError(f"{path} has pixels that are not finite; save it with 8 or 16 bits")
        white = max(grey.max(), 1.0 if image.mode == "F" else 65535.0)
    else:
        paper = Image.new("RGBA", image.size, "white")
        flat = Image.alpha_composite(paper, image.convert("RGBA"))
        grey, white = np.asarray(flat.convert("L"), np.float32), 255.0
    return Image.fromarray(grey / white)


def _resample(image: Image.Image, n: int) -> np.ndarray:
    """Some 24 inked pixels for each dot: with fewer, the dots would line up on the pixels."""
    ink = 1 - np.asarray(image, float)
    inked = ink.sum() ** 2 / (ink**2).sum()  # Faint pixels count for little.
    scale = math.sqrt(min(max(24 * n, 1024) / inked, 2**24 / ink.size))
    width, height = (max(1, round(side * scale)) for side in image.size)
    return np.asarray(image.resize((width, height), Image.Resampling.BOX), float).clip(0, 1)


def _svg(dots: np.ndarray, radius: float, size: tuple[int, int]) -> bytes:
    """A drawing made of numbers alone, so that no text of the user's can become markup."""
    width, height = size
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        *(f'<circle cx="{x:.6g}" cy="{y:.6g}" r="{radius:.4g}"/>' for x, y in dots),
        "</svg>\n",
    ]
    return "\n".join(lines).encode()


def _png(dots: np.ndarray, radius: float, size: tuple[int, int]) -> bytes:
    """A picture that is drawn three times as large, and reduced for smooth edges."""
    scale = 3 * np.clip(8 * len(dots) ** 0.5, *PNG_SIDES) / max(size)
    image = Image.new("L", (max(3, round(size[0] * scale)), max(3, round(size[1] * scale))), 255)
    pen, reach = ImageDraw.Draw(image), min(radius, sum(size)) * scale
    for x, y in dots * scale:
        pen.ellipse((x - reach, y - reach, x + reach, y + reach), fill=0)
    file = io.BytesIO()
    image.reduce(3).save(file, "PNG")
    return file.getvalue()
