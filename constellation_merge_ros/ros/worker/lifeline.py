"""Ties the worker's life to the node's. The worker runs this first, before its slow imports."""

import ctypes
import os
import signal
import sys

_PR_SET_PDEATHSIG = 1


def end_with(node_pid: int) -> None:
    """Have Linux kill this process when the thread that started it ends, even if this one is stopped or looping.

    Elsewhere the worker ends when it next finds that the node has hung up.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != node_pid:  # The node was killed before that.
        sys.exit(1)
