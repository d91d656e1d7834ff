"""Tables of text, as people and programs save them."""

import os
import warnings

import numpy as np
import pytest

from mdq import AccuracyWarning, read_draws
from mdq._files.formats import read_file

CLEAN = "mu,größe\n0.5,-1.25\n1234.5,3e-05\n-2,7\n"
VALUES = [[0.5, -1.25], [1234.5, 3e-05], [-2, 7]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def save(content, name="draws.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def each_line(text, *patterns):
    """Format the header with the first pattern, and the numbered rows with the last."""
    lines = text.splitlines()
    return "".join(patterns[-(i > 0)].format(line, i=i) + "\n" for i, line in enumerate(lines))


SAME = {
    "clean": CLEAN,
    "no last line end": CLEAN.strip(),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-32"]},
    **{name: CLEAN.encode(name) for name in ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]},
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": each_line(EUROPEAN.replace(";", '","'), '"{}"'),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": each_line(CLEAN.replace(",", "    "), "  {} "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": each_line(CLEAN.replace(",", '","'), '"{}"'),
    "quoted and padded": each_line(CLEAN.replace(",", '" , "'), ' "{}" '),
    "quoted, with trailing delimiters": each_line(CLEAN.replace(",", '","'), '"{}",,'),
    "quoted blank rows": CLEAN.replace("\n", '\n"",""\n'),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,\n"),
    "title": "Run 3 of 12\n\n" + CLEAN,
    "title with a number": "Seed,12\n" + CLEAN,
    "title above spaces": "Draws from run 3\n" + CLEAN.replace(",", " "),
    "padded title": "Posterior draws,\n,\n" + CLEAN,
    "excel's hint": "sep=;\n" + EUROPEAN,
    "comments": "# by hand\n" + CLEAN.replace("\n-2", "\n# 1,2\n-2"),
    "savetxt": "# " + CLEAN,
    "trailing delimiters": each_line(CLEAN, "{},,"),
    "typographic minus": CLEAN.replace("-", "−"),
    "write.csv": each_line(CLEAN, '"",{}', '"{i}",{}'),
    "write.table": each_line(CLEAN.replace(",", " "), "{}", '"{i}" {}'),
    "read.csv, then write.csv": each_line(CLEAN, "X,{}", "{i},{}"),
    "pandas twice": each_line(CLEAN, ",Unnamed: 0,{}", "{i},{i},{}"),
    "draws_df": each_line(CLEAN, "{},.chain,.iteration,.draw", "{},1,{i},{i}"),
    "remarks": each_line(CLEAN, "{},remark", '{},"fine,\nI think"'),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_reads_like_the_clean_one(save, content):
    draws = read_draws(save(content))
    assert draws.names == ("mu", "größe")
    assert draws.points.tolist() == VALUES
    assert draws.scores is None


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("1.5,2\n3,4\n", {}, [[1.5, 2], [3, 4]]),
        ("A title\n1.5,2\n3.5,4\n", {}, [[1.5, 2], [3.5, 4]]),
        ("1.5\n2.5\n", {}, [[1.5], [2.5]]),
        ("1.5 2.5", {}, [[1.5, 2.5]]),
        ("a\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("z[1,2]\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("1,5\n2,05\n", {}, [[1.5], [2.05]]),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", {"decimal": "."}, [[1, 5], [2, 25]]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("a;b\n1,234;2\n", {}, [[1.234, 2]]),
        ("a\tb\n1,234\t2\n", {"decimal": ","}, [[1.234, 2]]),
        (",0,1\n0,0.5,1.5\n1,2.5,3.5\n", {}, [[0.5, 1.5], [2.5, 3.5]]),
        ("2019,2020\n0.5,1.5\n", {"header": True}, [[0.5, 1.5]]),
        ("0,1\n0.5,1.5\n", {"header": False}, [[0, 1], [0.5, 1.5]]),
        ("Na,K\n0.5,1\n", {}, [[0.5, 1]]),
        ("X,Y\n0.5,1\n1.5,2\n", {}, [[0.5, 1], [1.5, 2]]),
    ],
)
def test_small_tables_are_told_apart(save, content, options, values):
    assert read_draws(save(content), **options).points.tolist() == values


@pytest.mark.parametrize(
    ("content", "message", "values"),
    [
        (CLEAN.encode("cp1252"), "line 1 is not UTF-8", VALUES),
        ("1,5\n2,25\n", "read as two whole numbers", [[1, 5], [2, 25]]),
        ("0,1\n0.5,1.5\n", "taken as a header", [[0.5, 1.5]]),
        ("a,b\n0.5,1.5\n2.5,3.5\n4.", "line 4 is cut short", [[0.5, 1.5], [2.5, 3.5]]),
        ("a,b\n0.5,-inf\n", r"line 2, column 2 \('b'\) holds -inf", [[0.5, -np.inf]]),
        ("a,b,c\nm,s,kg\n0.5,1,2\n", "two rows of names", [[0.5, 1, 2]]),
        ("".join(f"{i},.5\n" for i in range(10)), "count the rows", [[i, 0.5] for i in range(10)]),
    ],
)
def test_a_doubtful_reading_warns(save, content, message, values):
    with pytest.warns(AccuracyWarning, match=message):
        assert read_draws(save(content)).points.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no rows"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\n1.5,2\n\n3,\n", r"line 4, column 2 \('b'\) is empty"),
        ('a\n1.5\n""\n2.5\n', r"line 3, column 1 \('a'\) is empty"),
        ("a,b\nNA,NA\n1.5,2\n", "line 2, column 1 .* missing value"),
        ("a,b\n1.5,2\n#N/A,2\n", "line 3, column 1 .* missing value"),
        ("a,b\nNA,\n1.5,2\n2.5,3\n", "line 2, column 1 .* missing value"),
        ("a,b,c\n1.5,x\n1.5,2,3\n", "line 2 has 2 cell"),
        ("1.5,oops\n2.5,3\n4.5,5\n", "line 1, column 2 holds 'oops'"),
        ("a,b\n1.5,(2.5)\n(1.5),(2.5)\n3.5,4\n", "line 2, column 2 .* not a number"),
        ("a,b\n1.5,12%\n2.5,13%\n", "line 2, column 2 .* not a number"),
        ("a,b\n1.5,2\n1_000,2\n", "line 3, column 1 .* not a number"),
        ("a,b\n1.5,2\n3.5\n4.5,5\n", "line 3 has 1 cell"),
        ("a,b\n1.5,2\n3.5,4,5\n4.5,5\n", "line 3 has 3 cell"),
        ("a,b\n1.5,2\na,b\n3.5,4\n", "line 3, column 1 .* repeats the header"),
        ("a,b\n1.5,2.5,3.5\n", "has 2 names, but the rows have 3 cells"),
        ('a,b\n1.5,2\n"3.5,4\n5.5,6\n', "line 3 .* quotation marks"),
        ("a,a\n1.5,2\n", "2 columns named 'a'"),
        ("a\tb\n1,234\t2\n", "decimals or thousands"),
        ("a;b\n1.234;2\n", "decimals or thousands"),
        ("a;b\n0,5;1.234\n", "line 2, column 2 .* decimal mark is ','"),
        ("a\tb\n0.5\t1 234\n", "line 2, column 2 .* thousands"),
        ("lp__,.chain\n1.5,1\n", "has no coordinates"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"\x00\x01\x02\x03", "binary data"),
        (b"\xff\xfea\x00\x00\xd8a\x00", "line 1 holds binary data"),
        pytest.param(
            ("1.5\n" * 50_000).encode("utf-16") + b"\x00\xd8a\x00", "not valid utf-16", id="utf-16"
        ),
        (b"a\x81\n1.5\n", "not valid UTF-8 or Windows-1252"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(save, content, message):
    with pytest.raises(ValueError, match=f"draws.csv.*{message}"):
        read_draws(save(content))


def test_a_code_page_can_be_given(save):
    assert read_draws(save("ширина\n1.5\n".encode("cp1251")), encoding="cp1251").names == (
        "ширина",
    )


@pytest.mark.parametrize("name", ["é", "μ", "名前", "😀", "Ã§", "MZé", "PAR1é"])
def test_utf_8_is_read_as_utf_8_however_short(save, name):
    assert read_draws(save(f"{name}\n−1.5\n")).names == (name,)


@pytest.mark.parametrize("rows", [1, 200_000])
@pytest.mark.parametrize("name", ["a", "MZ", "PAR1"])
def test_windows_1252_is_read_wherever_its_first_accent_is(save, name, rows):
    text = f"{name},remark\n" + "1.5,fine\n" * rows + "2.5,café"
    with pytest.warns(AccuracyWarning, match=f"line {rows + 2} is not UTF-8"):
        table = read_file(str(save(text.encode("cp1252"))), None, None, None)
    assert table.cells(rows) == ["2.5", "café"]


def test_a_byte_order_mark_above_windows_1252_is_no_part_of_a_name(save):
    with pytest.warns(AccuracyWarning, match="line 3 is not UTF-8"):
        assert read_draws(save(b"\xef\xbb\xbfa,note\r1.5,ok\r2.5,caf\xe9\r")).names == ("a",)


def test_a_quoted_cell_keeps_its_blank_lines_and_comment_marks(save):
    path = save('a,remark\n0.5,"one\n\n# two\nthree"\n# a comment\n1.5,5" pipe\n# more\n2.5,ok\n')
    table = read_file(str(path), None, None, None)
    assert table.column("remark") == ["one\n\n# two\nthree", '5" pipe', "ok"]


def test_what_is_left_out_is_noted(save):
    summary = repr(read_draws(save("My run\n,a,lp__\n1,0.5,2\n,,\n# 2,9.5,9\n3,1.5,2\n")))
    for note in ["2 draws", "line 1, a title", "1 blank", "1 comment", "'row names', 'lp__'"]:
        assert note in summary


def test_a_comment_in_place_of_the_first_row_is_noted(save):
    draws = read_draws(save("# by hand\na,b\n# 9.5,9\n0.5,2\n1.5,2\n"))
    assert "1 comment(s), on line(s) 3;" in repr(draws)


def test_a_file_past_the_limit_is_refused_unread(save):
    path = save(CLEAN)
    os.truncate(path, 8 * 2**30 + 1)  # sparse, so it takes no space
    with pytest.raises(ValueError, match="limit of 8 GiB"):
        read_draws(path)


def test_a_fault_deep_in_a_long_file_is_located(save):
    with pytest.raises(ValueError, match="line 60002, column 2"):
        read_draws(save("a,b\n" + "1.5,2.5\n" * 60_000 + "1.5,?\n"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('"1.5"2,2.5', "cannot be split"),
        ('"1.5","2.5', "cannot be split"),
        ('"1.5"', "has 1 cell"),
        ('"1.5",2.5,3.5', "has 3 cell"),
        ('"1.5","?"', "column 2"),
    ],
)
def test_a_fault_deep_in_a_quoted_file_is_located(save, line, message):
    with pytest.raises(ValueError, match=f"line 202,? {message}"):
        read_draws(save("a,b\n" + '"1.5",2.5\n' * 200 + line + "\n"))


def test_files_are_joined_by_column_name(save):
    paths = [save("a,b\n1.5,2\n", "1.csv"), save("b;a\n4;3,5\n", "2.csv")]
    assert read_draws(iter(paths)).points.tolist() == [[1.5, 2], [3.5, 4]]
    with pytest.raises(ValueError, match="only one of them has 'b', 'c'"):
        read_draws([paths[0], save("a,c\n1.5,2\n")])


def test_columns_are_chosen_by_name_array_or_number(save):
    path = save("lp__,z.1.1,z.2.1,z_init,bad\n0.5,1,2,3,?\n")
    assert read_draws(path, columns="z").names == ("z.1.1", "z.2.1")
    assert read_draws(path, columns=["4", "z[2,1]"]).points.tolist() == [[3, 2]]
    for name, message in {"lp__": "sampler's column", "y": "no column 'y'; choose among"}.items():
        with pytest.raises(ValueError, match=message):
            read_draws(path, columns=name)


@pytest.mark.parametrize(
    "scores",
    [
        "-1.5,-2.5\n",
        "b,a\n-2.5,-1.5\n",
        ",b,other,a\n1,-2.5,0,-1.5\n",
        "grad_b,grad_a\n-2.5,-1.5\n",
        "V1,V2\n-1.5,-2.5\n",
    ],
)
def test_scores_go_with_their_own_coordinates(save, scores):
    files = {"paths": save("lp__,a,b\n0,1.5,2.5\n"), "scores": save(scores, "scores.csv")}
    assert read_draws(**files).scores.tolist() == [[-1.5, -2.5]]
    assert read_draws(**files, columns=["b", "a"]).scores.tolist() == [[-2.5, -1.5]]
    assert read_draws(**files, columns="b").scores.tolist() == [[-2.5]]


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        ("a,c\n1.5,2\n", "no score for 'b'"),
        ("1.5,2,3\n", r"3 column\(s\) of scores"),
        ("1.5,2\n1.5,2\n", "has 2 rows but .* has 1 draws"),
    ],
)
def test_scores_that_do_not_fit_are_refused(save, scores, message):
    with pytest.raises(ValueError, match=message):
        read_draws(save("a,b\n1.5,2.5\n"), scores=save(scores, "scores.csv"))


@pytest.mark.parametrize(
    "options",
    [
        *({"paths": value} for value in ([], 3, None, b"draws.csv")),
        *({"columns": value} for value in ([], [0], 1)),
        *({"encoding": value} for value in ("klingon", "hex")),
        {"decimal": ";"},
        {"header": 0},
    ],
)
def test_a_bad_argument_is_named(save, options):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(options))}"):
        read_draws(**{"paths": save(CLEAN)} | options)


def test_what_pandas_writes_comes_back_exactly(tmp_path):
    pandas = pytest.importorskip("pandas")
    rng, path = np.random.default_rng(0), tmp_path / "draws.csv"
    for _ in range(150):
        n, d = rng.integers(2, 8), rng.integers(1, 5)
        values = rng.normal(size=(n, d)) * 10.0 ** rng.integers(-8, 9, d)
        sep, decimal = rng.choice([",.", ";.", ";,", "\t.", "\t,", " .", "|.", ",,"])
        index = bool(rng.integers(2)) and sep != " "
        names = [f"b[{j},1]" for j in range(d)] if d > 1 else ["b"]
        pandas.DataFrame(values, columns=names).to_csv(
            path,
            sep=sep,
            decimal=decimal,
            index=index,
            quoting=int(rng.integers(2)),
            encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"]),
            lineterminator=rng.choice(["\n", "\r\n"]),
        )
        np.testing.assert_array_equal(read_draws(path).points, values, err_msg=path.read_bytes())


def test_a_damaged_file_gives_the_undamaged_rows_or_a_clear_error(save):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(8, 3)).round(4)
    clean = ("a,b,c\n" + "".join(",".join(map(str, row)) + "\n" for row in values)).encode()
    for _ in range(600):
        at = rng.integers(len(clean))
        junk = bytes(rng.choice(list(b',;\t "#\n\r.-e9x\0\xff'), rng.integers(3)).tolist())
        path = save(clean[:at] + junk + clean[at + rng.integers(3) :])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            try:
                draws = read_draws(path)
            except ValueError as error:
                assert str(path) in str(error)
                continue
        if not caught and not draws.notes:
            assert draws.points.shape == values.shape, path.read_bytes()
            assert (draws.points != values).any(axis=1).sum() <= 2, path.read_bytes()
