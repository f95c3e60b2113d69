import os

# Small matrices gain nothing from threads, and the live tests share the cores with the node.
os.environ.setdefault("OMP_NUM_THREADS", "1")
