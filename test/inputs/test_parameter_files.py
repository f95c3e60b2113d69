import pytest

from constellation_merge_ros.config import Config
from constellation_merge_ros.errors import ParameterError
from constellation_merge_ros.inputs.parameter_files import load_config, read_sim_time, read_values

BODY = (
    "  ros__parameters:\n    use_sim_time: true\n    detections:\n      max_range: 7\n    odometry.turn_sigma: 1e-3\n"
)
PLAIN = f"/**:\n{BODY}"


@pytest.fixture
def write(tmp_path):
    def written(content, name="params.yaml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return written


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        f"constellation_merge:\n{BODY}",
        f"/robot1/constellation_merge:\n{BODY}",
        f"/**/constellation_merge:\n{BODY}",
        f"my_own_name:\n{BODY}",
        "robot1:\n  constellation_merge:\n" + BODY.replace("  ", "    "),
        f"amcl:\n  ros__parameters:\n    alpha1: 0.2\nconstellation_merge:\n{BODY}",
        f"constellation_merge:\n{BODY}/**:\n  ros__parameters:\n    detections.max_range: 9.0\n",
        PLAIN + "    detections:\n      ignore_classes:\n    merging:\n",
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(" ", "\N{NO-BREAK SPACE}"),
        PLAIN.replace("7", "7  # Größe … 5°").encode("cp1252"),
        f"# дальность\n{PLAIN}".encode("cp1251"),
        f"# 表示の距離\n{PLAIN}".encode("shift_jis"),
        f"# 距离聟x: 聙\n{PLAIN}".encode("gbk"),
        f"{PLAIN}    robot_name: Jürgen\n".encode("cp1252"),
    ],
)
def test_a_file_as_people_type_it(write, content):
    config = load_config([write(content)], [])
    assert config == Config().updated({"detections.max_range": 7.0, "odometry.turn_sigma": 0.001})
    assert type(config.detections.max_range) is float


def test_later_files_and_overrides_win(write):
    second = write("/**:\n  ros__parameters:\n    detections.max_range: 8.0\n    planar: true\n", "second.yaml")
    config = load_config(
        [write(PLAIN), second], ["planar:=false", "merging.mode:=off", "detections.ignore_classes:=person"]
    )
    assert (config.detections.max_range, config.odometry.turn_sigma, config.planar) == (8.0, 0.001, False)
    assert (config.merging.mode, config.detections.ignore_classes) == ("off", ("person",))


@pytest.mark.parametrize(
    ("section", "matches"),
    [("/**", True), ("/r1/slam", True), ("/*/slam", True), ("/r1/**", True), ("/r2/slam", False), ("slam", False)],
)
def test_a_named_node_takes_the_sections_that_match(write, section, matches):
    path = write(f"{section}:\n{BODY}")
    assert bool(read_values(path, "/r1/slam")) == matches
    assert read_sim_time(path, "/r1/slam") is (True if matches else None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace("max_range", "max_rnage"), "did you mean 'detections.max_range'"),
        (PLAIN.replace("7", "-7"), "params.yaml: detections.max_range must be from"),
        (PLAIN.replace("7", "7,5"), "must be a number"),
        (PLAIN.replace("7", ""), "has no value"),
        (PLAIN.replace("  ros", "\tros"), "line 2 .* not tabs"),
        (PLAIN.replace("ros__", "ros_"), "two underscores"),
        (PLAIN + "    detections.class_position_sigmas:\n    - car: 1.0\n", "quote each entry"),
        ("planar: true\n", "ros__parameters"),
        ("", "is empty"),
        (f"{PLAIN}    detections.ignore_classes: [Fußgänger]\n".encode("cp1252"), "not UTF-8 text at detections.ign"),
        (f"constellation_merge:\n{BODY}    robot_name: r1\n", "unknown parameter 'robot_name'"),
        (f"/**/constellation_merge:\n{BODY}    robot_name: r1\n", "unknown parameter 'robot_name'"),
        (f"/a/constellation_merge:\n{BODY}/b/constellation_merge:\n{BODY}", "several nodes"),
        (f"amcl:\n{BODY}planner:\n{BODY}", "no section for"),
        ("a: &a\n  b: *a\n", "not valid YAML"),
        ("- " * 2000, "not valid YAML"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_bad_file_names_the_cause(write, content, cause):
    with pytest.raises(ParameterError, match=cause):
        load_config([write(content)], [])


FOREIGN = """robot_name frame_id base_frame_id odom_frame_id robot_base_frame global_frame odom_topic map_name map_file
planner publish_rate publish_odom_tf transform_timeout mode period max_speed lidar.max_range odom.topic tracking"""
MISSPELT = """planer Planar publish_ft auto_start localisation_only map_fram base-frame use_simtime max_range turn_sigam
detection.max_range detections.range odom.turn_sigma minimum_travel_distanse detections_max_range Merging.Mode"""


def test_a_stacks_shared_names_are_passed_over_with_one_notice(write):
    shared = write(PLAIN + "".join(f"    {name}: 1\n" for name in FOREIGN.split()))
    more = write("/*:\n  ros__parameters:\n    robot_name:\n    footprint: [[0, 1], [1, 0]]\n", "more.yaml")
    said = []
    assert load_config([shared, more], [], said.append) == load_config([write(PLAIN, "plain.yaml")], [], said.append)
    (notice,) = said
    assert notice.rpartition(": ")[2].split(", ") == [*FOREIGN.split(), "footprint"]


@pytest.mark.parametrize("name", MISSPELT.split())
def test_a_misspelling_under_a_wildcard_stays_an_error(write, name):
    with pytest.raises(ParameterError, match=f"unknown parameter '{name}'"):
        load_config([write(f"{PLAIN}    {name}: 1\n")], [])


@pytest.mark.parametrize(
    "own", [f"constellation_merge:\n{BODY}", "r1:\n  constellation_merge:\n" + BODY.replace("  ", "    ")]
)
def test_a_later_wildcard_loses_with_a_warning(write, own):
    wildcard, said = PLAIN.replace("7", "9"), []
    assert load_config([write(wildcard + own)], [], said.append).detections.max_range == 7.0 and not said
    assert load_config([write(own + wildcard)], [], said.append).detections.max_range == 7.0
    (warning,) = said
    assert "detections.max_range is 7" in warning and "ROS would take 9 from the later /**" in warning
