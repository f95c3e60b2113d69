from itertools import islice

from input_kit import lap, write_bag

from constellation_merge_ros.cli import main
from constellation_merge_ros.inputs.bags.reader import Bag


def test_each_storage_replaces_the_other_and_holds_the_robots_frame(tmp_path):
    bag, out = write_bag(tmp_path / "bag", list(islice(lap().messages(), 100))), tmp_path / "out"
    for options, name in ((["--storage", "sqlite3"], "output.db3"), ([], "output.mcap")):
        assert main(["replay", str(bag), "--out", str(out), *options]) == 0
        assert {path.name for path in (out / "output").iterdir()} == {"metadata.yaml", name}
        with Bag(out / "output") as written:
            frames = {one.child_frame_id for *_, message in written.messages(["/tf"]) for one in message.transforms}
        assert frames == {"odom", "base_link"}
