from pathlib import Path

import numpy as np
import pytest

from mpibreg import InputError
from mpibreg.formats.files import open_array

MATRIX = [[1.5, 2.0, 0.25], [4.0, 1250.5, 6.0]]
VECTOR = [1.5, 2.0, 1250.25]


def read(text, size=None, encoding="utf-8", pick=""):
    Path("t.csv").write_bytes(text.encode(encoding))
    return open_array("t.csv" + pick, "data" if size else "matrix", size).whole()


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,0.25\n4,1250.5,6",
        "1.5, 2, 0.25\r\n4, 1250.5, 6\r\n",
        "1.5,2,0.25,\r4,1250.5,6,\r",
        "1,5;2;0,25\n4;1250,5;6\n",
        "sep=;\n1,5;2;0,25\n;;\n4;1.250,5;6\n",
        "1,5\t2\t0,25\n4\t1 250,5\t6\n",
        "1,5 2,0 0,25\n4,0 1250,5 6,0\n",
        "  1.5   2  0.25\n  4  1250.5  6\n",
        "1.5D+00 2.0D+00 2.5d-01\n4.0D+00 1.2505D+03 6.0D+00\n",
        "Scan 12, taken 2026-01-05\n\na,b,c\n1.5,2,0.25\n\n4,1250.5,6\n",
        "# made by hand\n% or not\n1.5,2,0.25 # first\n4,1250.5,6\n",
        ",0,1,2\n0,1.5,2,0.25\n1,4,1250.5,6\n",
        "0,1,2\n1.5,2,0.25\n4,1250.5,6\n",
        "index,a,b,c\n7,1.5,2,0.25\n9,4,1250.5,6\n",
        '"a" "b" "c"\n"1" 1.5 2 0.25\n"2" 4 1250.5 6\n',
        "ray,a,b,c\nfirst,1.5,2,0.25\nsecond,4,1250.5,6\n",
        '"1.5","2","0.25"\n"4","1,250.5","6"\n',
        '"1,5",2,"0,25"\n4,"1250,5",6\n',
    ],
)
def test_a_matrix_however_it_is_written(text):
    assert read(text).tolist() == MATRIX


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding):
    assert read("Größe,µ,é\n1.5,2,0.25\n4,1250.5,6\n", encoding=encoding).tolist() == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n1250.25\n",
        "1.5,2,1250.25",
        "1,5\n2\n1250,25\n",
        "counts\n1,5\n2,0\n1250,25\n",
        "Detector 3\nraw counts\n1.5\n2\n1250.25\n",
        ",0\n0,1.5\n1,2\n2,1250.25\n",
        "1 1.5\n2 2\n3 1250.25\n",
        "bin;counts\n1;1,5\n2;2\n3;1250,25\n",
    ],
)
def test_a_vector_however_it_is_written(text):
    assert read(text, 3).ravel().tolist() == VECTOR


def test_whole_counts_after_an_index_are_not_decimals():
    assert read("0,5\n1,7\n2,3\n", 3).ravel().tolist() == [5, 7, 3]


def test_picking_columns():
    text = "time,counts,error\n1,5,6\n2,7,8\n3,9,1\n4,2,3\n"
    assert read(text, 4, pick=":counts").ravel().tolist() == [5, 7, 9, 2]
    assert read(text, pick=":2-").tolist() == [[5, 6], [7, 8], [9, 1], [2, 3]]
    assert read(text, pick=":1-").shape == (4, 3)
    assert read("counts,note\n5,fine\n7,odd\n", 2, pick=":counts").ravel().tolist() == [5, 7]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("a,b\nc,d\n", "no row of numbers"),
        ("1,2,3\n4,x,6\n7,8,9\n", "line 2, column 2: 'x' is not a number"),
        ("1,2o,3\n4,5,6\n7,8,9\n", "line 1, column 2"),
        ("site,kind,counts\na,x,#DIV/0!\nb,y,7\nc,z,2\n", "line 2, column 3"),
        ("NA\n4\n7\n", "line 1"),
        ("5,2,3\n\n4,,6\n7,8,9\n", "line 3, column 2: the cell is empty"),
        ("5,2,3\n4,5\n7,8,9\n", "line 2 has 2 numbers"),
        ("7;1,234\n5;6\n", "line 1: the comma in 1,234 may mark decimals or thousands"),
        ("7;3\n5;2.012\n", "line 2: the point in 2.012"),
        ("a,b,c\n5,2,\n4,1,\n", "line 2 has no value under 'c'"),
        ("energy,yield\n5,\n4,\n", "line 2 has no value under 'yield'"),
        ("1,5,6\n2,7,8\n3,9,1\n4,2,3\n", "may be an index"),
        ("5,2\n4,5\nlast,7\n", "line 3"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("text", "pick", "note"),
    [
        ("detector,site,counts\na,north,4\nb,south,7\nc,west,2\n", ":counts", None),
        ("detector,site,counts\na,north,4\nb,south,7\nc,west,2\n", "", "columns of text"),
        (
            "day,site,counts,remark\n2026-01-05,north,4,\n2026-01-06,south,7,windy\n2026-01-07,west,2,\n",
            ":counts",
            None,
        ),
        ("detector,counts\na,4\nb,7\nc,2\nTotal,13\n", "", "line 5 is left out"),
        ('SITE,REMARK,COUNTS\na,"two\nlines",4\nb,,7\nc,fine,2\n', ":counts", None),
        ("counts\n4\n7\n2\nTotal,13\n", "", "line 5 is left out"),
        ("energy,counts\n1.5,4\n2.5,7\n3.5,2\n", "", "'energy' is taken for its axis"),
    ],
)
def test_counts_among_other_things(text, pick, note):
    Path("t.csv").write_text(text)
    table = open_array("t.csv" + pick, "data", 3)
    assert table.whole().ravel().tolist() == [4, 7, 2]
    assert [note in each for each in table.notes] == [True] * bool(note)


@pytest.mark.parametrize("text", ['b\n4\n""\n2\n', "4\nNA\n2\n", ",b\n0,4\n1,\n2,2\n", "site;b\na;4\nb;\nc;2\n"])
def test_missing_cells_are_nan_for_a_mask(text):
    Path("t.csv").write_text(text)
    np.testing.assert_equal(open_array("t.csv", "data", 3, gaps=True).whole().ravel(), [4, np.nan, 2])


def test_full_precision_survives():
    numbers = np.random.default_rng(0).lognormal(0, 20, (5, 4))
    np.savetxt("t.txt", numbers)
    assert (open_array("t.txt", "matrix").whole() == numbers).all()


@pytest.mark.parametrize("text", ["angle,frame\n0,0\n60,1\n120,2\n", "time,Theta (deg),mA\n3,0,9\n5,60,8\n8,120,9\n"])
def test_angles_are_found_by_their_name(text):
    Path("t.csv").write_text(text)
    assert open_array("t.csv", "angles", 3).whole().ravel().tolist() == [0, 60, 120]


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c\n-,-,-\n1.5,2,0.25\n4,1250.5,6\n",
        "a;b;c\nmm;-;-\n1,5;2;0,25\n4;1250,5;6\n",
        "a,b,c\nmm,s,-\n1.5,2,0.25\n4,1250.5,6\n",
        "a,,b,c\n1.5,,2,0.25\n4,,1250.5,6\n",
        ",1.5,2,0.25\n,4,1250.5,6\n",
    ],
)
def test_a_matrix_with_a_row_of_units_or_an_empty_column(text):
    assert read(text).tolist() == MATRIX


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    ("text", "pick"),
    [
        ("bin,counts,error\n-,-,-\n1,4,2\n2,7,3\n3,2,1\n", ":counts"),
        ("counts\n-\n4\n7\n2\n", ""),
        ("site,counts\n-,-\na,4\nb,7\nc,2\n", ""),
        ("counts,remark\n4,\n7,\n2,\n", ""),
        ("index,remark,counts\n0,,4\n1,,7\n2,,2\n", ""),
        ("remark,counts,note\n,4,\n,7,\n,2,\n", ":counts"),
        ("energy\tremark\tcounts\n1.5\t\t4\n2.5\t\t7\n3.5\t\t2\n", ""),
    ],
)
def test_counts_with_a_row_of_units_or_an_empty_column(text, pick, gaps):
    Path("t.csv").write_text(text)
    assert open_array("t.csv" + pick, "data", 3, gaps).whole().ravel().tolist() == [4, 7, 2]


def test_a_dash_is_a_missing_value_where_the_size_says_so():
    Path("t.csv").write_text("counts\n-\n7\n2\n")
    np.testing.assert_equal(open_array("t.csv", "data", 3, gaps=True).whole().ravel(), [np.nan, 7, 2])
