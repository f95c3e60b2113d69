import pytest

from constellation_merge_ros.ros.node.arrival import arrival_ns


@pytest.mark.parametrize(
    ("received", "previous", "expected"),
    [(50, 0, 50), (0, 0, 40), (101, 0, 40), (0, 45, 45)],
    ids=["Fast DDS", "Cyclone on Humble", "Cyclone on Jazzy", "a second publisher whose clock is behind"],
)
def test_the_time_of_sending_stands_in_where_that_of_arrival_is_not_known(received, previous, expected):
    assert arrival_ns({"source_timestamp": 40, "received_timestamp": received}, 100, previous) == expected
