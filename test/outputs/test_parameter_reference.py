from pathlib import Path

import yaml

from constellation_merge_ros.config import PARAMETERS, Config
from constellation_merge_ros.inputs.parameter_files import load_config, read_values
from constellation_merge_ros.outputs import reference, topics

ROOT = Path(__file__).parents[2]


def test_the_parameter_file_and_its_page_are_current():
    assert (ROOT / "config/params.yaml").read_text() == reference.parameter_file(), "run `make parameters`"
    assert (ROOT / "docs/parameters.md").read_text() == reference.parameter_page(), "run `make parameters`"


def test_the_parameter_file_holds_every_default():
    assert set(read_values(ROOT / "config/params.yaml")) == set(PARAMETERS)
    assert load_config([ROOT / "config/params.yaml"], []) == Config()


def test_rviz_shows_topics_that_the_node_has():
    displays = yaml.safe_load((ROOT / "config/constellation_merge.rviz").read_text())["Visualization Manager"][
        "Displays"
    ]
    shown = {one["Topic"]["Value"].replace(topics.NODE_NAME, "~"): one["Class"] for one in displays if "Topic" in one}
    types = {topic: (topics.LATCHED | topics.STREAMED)[topic].rpartition("/")[2] for topic in shown}
    assert len(shown) == 3
    assert all(types[topic].startswith(display.rpartition("/")[2]) for topic, display in shown.items())
