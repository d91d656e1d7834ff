"""mdq cube and stipple."""

from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import KDTree
from scipy.stats import qmc

from mdq import star_discrepancy

# A black block at the top left of a white page, 40 wide and 20 high.
GREY = np.full((20, 40), 255, np.uint8)
GREY[:10, :10] = 0


def test_cube_points_beat_sobols(run):
    header, *rows = run("cube -n 32 -d 2").rows
    points = np.array(rows, float)
    assert header == ["x1", "x2"] and points.shape == (32, 2)
    sobol = qmc.Sobol(2, scramble=False).random(32)
    assert qmc.discrepancy(points, method="L2-star") < qmc.discrepancy(sobol, method="L2-star")


@pytest.mark.slow
def test_default_points_have_even_margins_in_many_dimensions(run):
    points = np.array(run("cube -n 50 -d 20").rows[1:], float)
    assert abs(np.sort(points, axis=0) - (np.arange(50)[:, None] + 0.5) / 50).max() < 0.05


def test_the_seed_decides_the_points(run):
    first, again = run("cube -n 8 -d 2 --seed 1").out, run("--seed 1 cube -n 8 -d 2").out
    assert first == again != run("cube -n 8 -d 2").out


def save_turned(path):
    exif = Image.Exif()
    exif[274] = 6  # a camera's note to turn the picture clockwise
    Image.fromarray(np.rot90(GREY)).save(path, exif=exif)


@pytest.mark.parametrize(
    "save",
    [
        Image.fromarray(GREY).save,
        Image.fromarray(np.where(GREY, 65535, 30000).astype(np.uint16)).save,
        Image.fromarray(np.dstack([0 * GREY] * 3 + [255 - GREY])).save,
        save_turned,
    ],
    ids=["grey", "16 bits", "transparent", "turned"],
)
def test_dots_fall_on_the_ink(run, save):
    save("in.png")
    dots = np.array(run("stipple in.png -n 20").rows[1:], float)
    assert dots.shape == (20, 2)
    assert np.abs(dots - [5, 15]).max() <= 5
    np.testing.assert_allclose(dots.mean(axis=0), [5, 15], atol=0.3)


def test_drawings_are_upright_and_hold_the_pictures_ink(run):
    Image.fromarray(GREY).save("<b>.png")
    run("stipple <b>.png -n 20 -o out.svg")
    circles = ElementTree.parse("out.svg").findall("{*}circle")
    x, y, r = np.array([[c.get(name) for name in ("cx", "cy", "r")] for c in circles], float).T
    assert len(circles) == 20 and x.max() <= 10 and y.max() <= 10
    assert np.pi * (r**2).sum() == pytest.approx(100, rel=0.01)
    run("stipple <b>.png -n 20 -o out.png")
    with Image.open("out.png") as image:
        grey = np.asarray(image.resize((4, 2), Image.Resampling.BOX)).ravel()
    assert grey[0] < 80 and grey[1:].min() > 240


def test_many_dots_are_even_with_no_clumps_and_no_rows(run):
    Image.new("L", (30, 30), 128).save("in.png")
    dots = np.array(run("stipple in.png -n 4000").rows[1:], float) / 30
    gaps = KDTree(dots).query(dots, 2)[0][:, 1] * 4000**0.5  # A square grid's are one.
    assert gaps.min() > 0.7 and gaps.mean() > 0.9
    # Random dots have a power of one in each wave. Rows of dots would give thousands in one.
    waves = np.exp(2j * np.pi * np.arange(-150, 151)[:, None, None] * dots.T)
    power = abs(waves[:, 0] @ waves[:, 1].T) ** 2 / 4000
    power[150, 150] = 0
    assert power[130:171, 130:171].mean() < 0.02 and power.max() < 200


def test_the_density_of_dots_follows_the_ink(run):
    Image.fromarray(np.repeat([[0, 85, 170, 255]], 3, axis=0).astype(np.uint8)).save("in.png")
    x = np.array(run("stipple in.png -n 600").rows[1:], float)[:, 0]
    np.testing.assert_allclose(np.histogram(x, np.arange(5))[0], [300, 200, 100, 0], atol=6)


def test_a_white_picture_is_refused(run):
    Image.new("L", (4, 4), 255).save("in.png")
    assert "in.png is all white" in run("stipple in.png -n 5", status=1).err


def test_the_star_flag_reaches_a_proven_optimum(run):
    _, *rows = run("cube -n 4 -d 2 --star").rows
    assert star_discrepancy(np.array(rows, float)) == pytest.approx(0.25)
