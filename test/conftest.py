import os

from constellation_merge_ros.cli.collector import collect_rarely

# Small matrices gain nothing from threads, and the live tests share the cores with the node.
os.environ.setdefault("OMP_NUM_THREADS", "1")
collect_rarely()
