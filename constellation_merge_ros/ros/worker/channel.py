"""Whole objects over the socket between the node and its worker, with a way to give up half way through one."""

import pickle
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_LENGTH_BYTES = 8


def send(end: socket.socket, message: object, waiting: Callable[[], None] = lambda: None) -> None:
    """`waiting` is called at least as often as the socket times out, and may raise. Raises OSError."""
    data = pickle.dumps(message)
    _transfer(end.send, memoryview(len(data).to_bytes(_LENGTH_BYTES, "big") + data), waiting)


def receive(end: socket.socket, waiting: Callable[[], None] = lambda: None) -> Any:
    """The next object, with `waiting` as for `send`. Raises EOFError and OSError."""
    _transfer(end.recv_into, memoryview(length := bytearray(_LENGTH_BYTES)), waiting)
    _transfer(end.recv_into, memoryview(data := bytearray(int.from_bytes(length, "big"))), waiting)
    return pickle.loads(data)


def _transfer(move: Callable[[memoryview], int], rest: memoryview, waiting: Callable[[], None]) -> None:
    while rest:
        waiting()
        with suppress(TimeoutError):
            if not (count := move(rest)):
                raise EOFError("the other end has hung up")
            rest = rest[count:]
