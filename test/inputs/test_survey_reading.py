import codecs

import numpy as np
import pytest

from constellation_merge_ros.errors import UserError
from constellation_merge_ros.inputs import survey
from constellation_merge_ros.inputs.survey import DEFAULT_SIGMA_M, MIN_SIGMA_M, read_survey
from constellation_merge_ros.outputs.files import write_landmarks
from constellation_merge_ros.views import Landmarks

HEADER = "class,x,y,z,sigma\n"
PLAIN = HEADER + "Tür,691234.567,5334567.891,-1.5,0.02\ntag36h11:7,691240.125,5334570,512.345,\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, warn=None):
        (tmp_path / "site.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_survey(tmp_path / "site.csv", warn)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        *(PLAIN.replace(",", separator) for separator in (";", "\t", "|", "   ", " , ")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n", "\n\n,,,,\n")),
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        PLAIN.replace("ü", "u\N{COMBINING DIAERESIS}").replace("-", "\N{MINUS SIGN}"),
        PLAIN.replace("691234.567", '"691,234.567"').replace("5334570", '"5,334,570"'),
        PLAIN.replace("-1.5", '"-1,5"').replace("512.345", "5.12345E+02"),
        GERMAN.replace("5334567", "5.334.567").replace("691234", "691\xa0234").encode("cp1252"),
        f'sep=;\nSite "A, north; class x y z\n;;;\n{GERMAN}',
        "Площадка\n".encode("cp1251") + PLAIN.encode(),
        f"# {PLAIN}# pole,1,2,3\n#end\n",
        PLAIN.replace(HEADER, " CLASS ,X (m),Y [m],z_m,Sigma\n"),
        PLAIN.replace(HEADER, "Label,Easting,Northing,Elevation,sigma\n"),
        PLAIN.replace("\ntag", f"\n{HEADER}tag").removesuffix(",\n"),
        ',z,note,y,x,sigma,class\n0,-1.5,"two\n\n""lines""",5334567.891,691234.567,.02,Tür\n'
        '1,512.345,3" pipe,5334570,691240.125,,tag36h11:7',
    ],
)
def test_a_file_as_spreadsheets_save_it(read, content):
    found = read(content)
    assert found.labels == ("Tür", "tag36h11:7")
    assert found.positions.tolist() == [[691234.567, 5334567.891, -1.5], [691240.125, 5334570.0, 512.345]]
    assert found.sigmas.tolist() == [0.02, DEFAULT_SIGMA_M]


@pytest.mark.parametrize("content", ["class,x,y,z\na,1.234,2,3", "class;x;y;z\na;1,234;2;3"])
def test_the_separator_decides_where_no_number_shows_the_decimal_mark(read, content):
    assert read(content).positions.tolist() == [[1.234, 2.0, 3.0]]


def test_our_own_landmarks_serve(tmp_path):
    labels, positions = ("=1+1", "", 'a, "b"', "'quoted", "# 4"), np.arange(15.0).reshape(5, 3) + 5334567.125
    covariances = np.tile([[0.05, 0.04, 0.0], [0.04, 0.05, 0.0], [0.0, 0.0, 0.01]], (5, 1, 1))
    covariances[1] = 0.0
    ids = np.arange(5)
    write_landmarks(tmp_path / "landmarks.csv", Landmarks(ids, labels, positions, covariances, positions * 0, ids, {}))
    found = read_survey(tmp_path / "landmarks.csv")
    assert found.labels == labels and np.array_equal(found.positions, positions)
    assert found.sigmas == pytest.approx([0.3, MIN_SIGMA_M, 0.3, 0.3, 0.3])


def test_what_is_assumed_is_said(read):
    said = []
    read(PLAIN, said.append)
    assert not said
    assert read(f"{PLAIN},1,2,3".encode("cp1252"), said.append).labels[-1] == ""
    assert "line 2: the class is read as 'Tür'" in said[0] and "line 4: an object without a class" in said[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n \n", "it is empty"),
        (HEADER, "no object below the header in line 1"),
        ("tree,1,2,3\n", "line 1: the header 'tree,1,2,3' has no column class, x, y, z"),
        ("Site\nclass;x;y\ntree;1;2\n", "line 2: .* has no column z"),
        ("class,lat,lon,z\ntree,48.1,11.5,0\n", "project latitude and longitude"),
        ("class,x,y,z,X\n", "line 1: two columns are named x"),
        ("class,x,y,z,sigma (mm)\n", "line 1: sigma is in 'mm'"),
        (HEADER + "\ntree,1,5,2,5,0,5\n", "line 3: it has 7 cells, and the header has 5"),
        (HEADER + "tree,1,2\n", "line 2: z is missing"),
        *((HEADER + f"tree,1,{cell},3\n", "line 2: y .* is not a number") for cell in ("nan", "#REF!", "1_0", "2 ft")),
        (HEADER + "tree,1,2,1e999\n", "line 2: z '1e999' has lost"),
        (HEADER + "tree,1,2,100000001\n", "line 2: z '100000001' is over the limit"),
        (HEADER + "tree,1,5.33457E+06,3\n", "line 2: y .* has lost its last digits"),
        (HEADER + "tree,1,2,3,-1\n", "line 2: sigma '-1' is negative"),
        ("class,x,y,z,cov_xx\ntree,1,2,3,1\n", "line 2: cov_xy is missing"),
        ("class;x;y;z\ntree;1.234;2;3\n", "line 2: x '1.234' may mean 1.234 or 1234"),
        ("class\tx\ty\tz\ntree\t1,234\t2\t3\n", "line 2: x '1,234' may mean"),
        (GERMAN + "tree;1;2.345;3\n", "line 4: y '2.345' may mean"),
        (PLAIN + 'tree,"1,234",2,3\n', "line 4: x '1,234' may mean"),
        (PLAIN + '"tree,1,2,3\npole,4,5,6\n', "line 4: a quote"),
        (PLAIN + '"tree,1,2,3\n"pole",4,5,6\n', "line 4: the class .* runs over several lines"),
        (HEADER + "tree,1,2,3\n\ntree,1.0,2,3\n", "line 4: it repeats the object of line 2"),
        (PLAIN + "Total,3,4,5\n", "line 4: 'Total' looks like a row of totals"),
        (HEADER + "a" * 129 + ",1,2,3\n", "line 2: the class has 129 characters"),
        pytest.param(HEADER + "a" * 200_000 + ",1,2,3\n", "line 2: field larger", id="huge cell"),
        *(
            (f"{HEADER}{name},1,2,3\n".encode(page), "line 2: .* unknown code page")
            for name, page in (("столб", "cp1251"), ("słup", "cp1250"), ("Tür", "mac_roman"), ("電柱", "shift_jis"))
        ),
        (b"PK\x03\x04rest", "workbook"),
        (b"\x89PNG\0\0\0\rIHDR", "not text"),
        (codecs.BOM_UTF16_LE + b"c\0l", "damaged at byte"),
    ],
)
def test_a_bad_or_ambiguous_file_names_the_line_and_the_cause(read, content, cause):
    with pytest.raises(UserError, match=f"site.csv: .*({cause})"):
        read(content)


def test_a_missing_file_and_the_limits(read, tmp_path, monkeypatch):
    with pytest.raises(UserError, match="No such file"):
        read_survey(tmp_path / "missing.csv")
    monkeypatch.setattr(survey, "MAX_OBJECTS", 1)
    with pytest.raises(UserError, match="line 3: there are more objects than the limit of 1"):
        read(PLAIN)
    monkeypatch.setattr(survey, "MAX_FILE_BYTES", 50)
    with pytest.raises(UserError, match="over the limit of 50 bytes"):
        read(PLAIN)
