import csv

import numpy as np
import pytest

from femtaxis import FemtaxisError, FemtaxisWarning
from femtaxis.support.tables import read_table, write_table


def columns(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "table.csv"
    path.write_bytes(text.encode(encoding))
    table = read_table(path, headings={"x", "y"})
    return [table.numbers(column).tolist() for column in table.find({"x", "y"}) or (0, 1)]


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1234.5,-2\n3,0.25\n",
        "1234.5,-2\n3,0.25",
        "X;Y\r\n1234,5;-2\r\n3;0,25\r\n",
        "sep=;\nx;y\n1.234,5;−2\n3;0,25\n",
        "x\ty\n1 234,5\t-2\n3\t0,25\n",
        'x,y\n"1,234.5",-2\n3,2.5E-1\n',
        'x,y\n"1234,5",-2\n3,"0,25"\n',
        "x , y\n1234.5 , -2\n3 , .25\n",
        "# x y\n  1234.5   -2\n  3   0.25\n",
        "x y\n1234,5 -2\n3 0,25\n",
        "Survey, 12 May, 2024\n\nx (m),y [m],,\nm,m\n1234.5,-2,,\n,,,\n# moved\n3,0.25,,\nBy: us, 2024\n",
        'site,x,y,2020\n"a; b, c",1234.5,-2,1\nd,3,0.25\nTotal,1237.5,-1.75,1\n',
        "x,y\n1234.5,-2\nx,y\n3,0.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_dialect_gives_the_same_numbers(tmp_path, text, encoding):
    assert columns(tmp_path, text, encoding) == [[1234.5, 3], [-2, 0.25]]


def test_missing_cells_are_nan(tmp_path):
    x, y = columns(tmp_path, "x,y\n,1\n2,NA\n3,4\n5\n")
    np.testing.assert_array_equal([x, y], [[np.nan, 2, 3, 5], [1, np.nan, 4, np.nan]])


def test_three_digits_after_a_mark(tmp_path):
    assert columns(tmp_path, "x;y\n1,234;5,678\n") == [[1.234], [5.678]]
    assert columns(tmp_path, "x;y\n1.234;5,6\n") == [[1234], [5.6]]
    assert columns(tmp_path, "x,y\n1.234,5.678\n") == [[1.234], [5.678]]
    with pytest.warns(FemtaxisWarning, match="may separate thousands"):
        assert columns(tmp_path, "x;y\n1.234;5\n") == [[1.234], [5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y\n"1,234",5\n', "'1,234' on line 2 .* thousands"),
        ("x,y\n1,5,2,5\n", "Line 2 .* 4 cells under 2 headings"),
        ("x,y\nabout 1,2\n3,4\n", "Line 2 .* 'about 1'"),
        ("x,y\n3,4\n#DIV/0!,2\n", "Line 3 .* '#DIV/0!'"),
        ("x,y\n3,4\n10²,2\n", "Line 3 .* '10²'"),
        ("x,y\n3,4\n1e999,2\n", "Line 3"),
        ("x;y\n1,5;2\n2.5;3\n", "Line 3 .* '2.5'"),
        ('x,y,n\n1,2,a\n3,4,"b\n5,6,c\n', "stray quote"),
        ("x,y\n", "no row with two or more numbers"),
        ("", "no row with two or more numbers"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, message):
    with pytest.raises(FemtaxisError, match=message):
        columns(tmp_path, text)


def test_written_names_stay_text_and_numbers_exact(tmp_path):
    path = tmp_path / "out.csv"
    write_table(path, ["=1+1", 'a,"α"\nb', " @x"], [[-0.1, np.float64(1) / 3, "-2+3"]])
    with path.open(encoding="utf-8", newline="") as file:
        header, row = csv.reader(file)
    assert header == ["'=1+1", 'a,"α"\nb', "' @x"]
    assert (float(row[0]), float(row[1]), row[2]) == (-0.1, 1 / 3, "'-2+3")
