"""NumPy's own files."""

import zipfile

import numpy as np
import pytest

from mdq import read_draws

VALUES = np.arange(24.0).reshape(8, 3) ** 2 + 0.5


@pytest.mark.parametrize(
    "saved",
    [
        VALUES,
        VALUES.astype(">f4"),
        np.asfortranarray(VALUES),
        VALUES.reshape(2, 4, 3),
        np.rec.fromarrays(VALUES.T, names="a,b,c"),
    ],
)
def test_one_array_is_read_from_either_kind_of_file(tmp_path, saved):
    np.save(tmp_path / "a.npy", saved)
    np.savez_compressed(tmp_path / "a.npz", saved)
    for name in ("a.npy", "a.npz"):
        np.testing.assert_array_equal(read_draws(tmp_path / name).points, VALUES, strict=True)


def test_a_vector_is_points_on_a_line(tmp_path):
    np.save(tmp_path / "a.npy", [3, 1, 2])
    assert read_draws(tmp_path / "a.npy").points.tolist() == [[3], [1], [2]]


def test_an_archive_holds_variables_or_points_and_scores(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, mu=VALUES[:, 0], theta=VALUES[:, 1:])
    assert read_draws(path).names == ("mu", "theta[1]", "theta[2]")
    np.testing.assert_array_equal(read_draws(path).points, VALUES)
    np.savez(path, points=VALUES, scores=-VALUES)
    np.testing.assert_array_equal(read_draws([path, path]).scores, -np.vstack([VALUES, VALUES]))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"mu": np.ones((2, 4)), "theta": np.ones((2, 4, 3))}, "which axis counts the draws"),
        ({"a": np.ones(3), "b": np.ones(4)}, "which axis counts the draws"),
        ({}, "holds nothing"),
        ({"a": np.array([{}], object)}, "Python objects"),
        ({"a": np.array(["1"])}, "real numbers"),
        ({"a": np.ones(2, complex)}, "real numbers"),
        ({"a": np.ones((0, 2))}, "no rows"),
        ({"a": np.ones((2, 2, 2, 2))}, r"save \(draws, d\)"),
    ],
)
def test_an_unclear_archive_is_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=f"a.npz.*{message}"):
        read_draws(tmp_path / "a.npz")


def test_a_pickled_array_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([(1.5, {})], [("a", float), ("b", object)]))
    with pytest.raises(ValueError, match=r"a\.npy .* holds Python objects"):
        read_draws(tmp_path / "a.npy")


def test_a_spreadsheet_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(ValueError, match="save it as CSV"):
        read_draws(tmp_path / "a.xlsx")


@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
def test_a_file_cut_anywhere_is_refused(tmp_path, save):
    path = tmp_path / "cut"
    with path.open("wb") as file:
        save(file, VALUES)
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut"):
            read_draws(path)
