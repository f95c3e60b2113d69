"""A survey may state its units. Metres are read, and no other unit is taken for them in silence."""

import pytest

from constellation_merge_ros.errors import UserError
from constellation_merge_ros.inputs.survey import read_survey

HEADER = "class,x,y,z,sigma\n"
OBJECTS = "tree,1.5,2,3,0.02\nlamp,4,5,6,0.1\n"
COVARIANCE = "class,x,y,z,cov_xx,cov_xy,cov_xz,cov_yy,cov_yz,cov_zz\n"


@pytest.fixture
def read(tmp_path):
    def read(content, warn=None):
        (tmp_path / "site.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_survey(tmp_path / "site.csv", warn)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"{HEADER}{units}\n{OBJECTS}"
            for units in (
                ",m,m,m,m",
                "-,[m],[m],[m],[m]",
                "(text),(M),( m ),(m),",
                "Units:,metres,Meters,in m,-",
                "#,m,m,m",
                "\n,m,m,m,m",
            )
        ),
        f"{HEADER}Einheit,m,m,m,m\n{OBJECTS}".replace(",", ";").replace(".", ","),
        f"{HEADER}   m m m m\n{OBJECTS}".replace(",", " "),
        f"{HEADER},m,m,m,m\n{OBJECTS}".replace("lamp", f"{HEADER},m,m,m,m\nlamp"),
        f"class,x,y,z,sigma,girth\n,m,m,m,m,cm\n{OBJECTS}",
        "class,x,y,z,sigma,unit\ntree,1.5,2,3,0.02,m\nlamp,4,5,6,0.1,Flat 2\n",
    ],
)
def test_a_row_of_units_under_the_header_is_read(read, content):
    said = []
    found = read(content, said.append)
    assert found.labels == ("tree", "lamp") and not said
    assert found.positions.tolist() == [[1.5, 2, 3], [4, 5, 6]] and found.sigmas.tolist() == [0.02, 0.1]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_covariance_is_in_square_metres(read, encoding):
    content = f"{COVARIANCE},m,m,m,m²,m2,m^2,[m²],m**2,\ntree,1,2,3,0.04,0,0,0.01,0,0.01\n"
    assert read(content.encode(encoding)).sigmas == pytest.approx([0.2])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *(
            (f"{HEADER},{unit},{unit},{unit},\n{OBJECTS}", f"line 2: x is in '{unit}'; give it in metres")
            for unit in ("mm", "cm", "km", "ft", "us survey feet", "in", "°")
        ),
        (f"{HEADER}-,[m],[m],[ft],[m]\n{OBJECTS}", "line 2: z is in 'ft'"),
        (f"{HEADER},,,,mm\n{OBJECTS}", "line 2: sigma is in 'mm'"),
        (f"{HEADER},m,m,cubits,\n{OBJECTS}", "line 2: z is in 'cubits'"),
        (f"{HEADER},cubits,cubits,cubits,\n{OBJECTS}", "line 2: x 'cubits'"),
        (f"{HEADER} mm m m m\n{OBJECTS}".replace(",", " "), "line 2: .*'mm'"),
        (f"{HEADER},m,m,m,m\n{OBJECTS}{HEADER},mm,mm,mm,mm\npole,7,8,9\n", "line 6: x .*'mm'"),
        (f"{COVARIANCE},m,m,m,mm²\n", "line 2: cov_xx is in 'mm²'; give it in square metres"),
        (COVARIANCE.replace("cov_zz", "cov_zz (cm2)") + "tree,1,2,3,1,0,0,1,0,1\n", "line 1: cov_zz is in 'cm2'"),
        ("class,x,y,z,Units\ntree,1,2,3,m\nlamp,4,5,6,ft\n", "line 3: the row is in 'ft'"),
    ],
)
def test_another_unit_is_refused_by_name(read, content, cause):
    with pytest.raises(UserError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "said_of"),
    [
        (f"Coordinates in feet\n{HEADER}{OBJECTS}", "line 1: it names the unit 'feet'"),
        (f"{HEADER}# ,mm,mm,mm\n{OBJECTS}", "line 2: it names the unit 'mm'"),
    ],
)
def test_another_unit_in_a_title_or_a_comment_is_warned_of(read, content, said_of):
    said = []
    assert read(content, said.append).positions[0, 0] == 1.5
    assert len(said) == 1 and said_of in said[0] and "read as metres" in said[0]


def test_a_length_in_a_title_is_no_unit_of_the_table(read):
    said = []
    assert len(read(f"Trees in the yard, prism 30 mm\n{HEADER}{OBJECTS}", said.append).labels) == 2 and not said


@pytest.mark.parametrize(
    "row",
    ["tree,,,", "tree,m,m,m", "tree,n/a,n/a,n/a", ",-,-,-", ",#REF!,#REF!,#REF!", ",m,2,3", ",m,m,m,0.1", "m,1,m,m"],
)
def test_a_spoiled_object_is_not_taken_for_a_row_of_units(read, row):
    with pytest.raises(UserError, match="line 2: [xy] .*is (missing|not a number)"):
        read(f"{HEADER}{row}\n{OBJECTS}")


def test_units_stand_under_the_header_and_are_no_object(read):
    with pytest.raises(UserError, match="line 4: x 'm' is not a number; a row of units must"):
        read(f"{HEADER}{OBJECTS},m,m,m,m\n")
    with pytest.raises(UserError, match="no object below the header"):
        read(f"{HEADER},m,m,m,m\n")
