"""mdq thin --by."""

from pathlib import Path

import pytest

from tests.reference import draws


def write_table(labels):
    lines = [
        f"{a:.4f},{label},{b:.4f}" for label, (a, b) in zip(labels, draws(100, 2), strict=True)
    ]
    Path("in.csv").write_text("\n".join(["a,kind,b", *lines]))
    return lines


@pytest.mark.parametrize("names", [("oak", "ash"), ("0", "1")])
def test_each_group_gets_its_share_of_whole_rows_and_its_mass(run, names):
    lines = write_table([names[0]] * 97 + [names[1]] * 3)
    out = run("thin in.csv --by kind -n 10")
    header, *rows = out.rows
    assert header == ["a", "kind", "b", ".weight"] and "2 coordinate(s): 'a', 'b'" in out.err
    assert [row[1] for row in rows] == [names[0]] * 9 + [names[1]]
    assert {",".join(row[:3]) for row in rows} <= set(lines)
    assert [float(row[3]) for row in rows] == pytest.approx([0.97 / 9] * 9 + [0.03])


def test_missing_labels_and_too_many_groups_are_refused(run):
    write_table(["oak"] * 50 + ["NA"] + ["ash"] * 49)
    assert "line 52" in run("thin in.csv --by kind -n 10", status=1).err
    assert "no column 'sort'" in run("thin in.csv --by sort -n 10", status=1).err
    write_table(range(100))
    assert "100 groups" in run("thin in.csv --by kind -n 10", status=1).err
