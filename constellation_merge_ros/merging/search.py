"""Branch and bound over the binary search tree of the paper's Sec. V. A set of vertices is an integer's bits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

Clique = tuple[int, ...]


@dataclass
class Budget:
    """The tree nodes that a search, or a series of them, may visit."""

    limit: int
    test_cost: int = 0
    """How many nodes a test of compatibility counts as."""
    visited: int = 0
    ran_out: bool = False
    """Whether a search stopped early, so that a larger hypothesis or a rival may have been missed."""


def members(vertices: int) -> Iterator[int]:
    """Yield the vertices of a set in rising order."""
    while vertices:
        lowest = vertices & -vertices
        yield lowest.bit_length() - 1
        vertices ^= lowest


def largest_compatible(
    neighbours: Sequence[int],
    compatible: Callable[[Clique], bool],
    budget: Budget,
    smallest: int = 1,
    among: int | None = None,
    exclusive: Sequence[int] = (),
) -> Clique:
    """Return the largest compatible clique, the paper's Eqs. (5) and (6), or () if none has `smallest` vertices.

    Each node includes or excludes the lowest vertex left. A branch ends where its clique is incompatible, or where
    the bound |C| + |S| of Eq. (11) cannot beat the best. `exclusive` may split the vertices into sets without an edge
    inside; S then counts each set once.
    """
    best: Clique = ()
    to_beat = smallest - 1

    def may_win(clique: Clique, adjacent: int) -> bool:
        if len(clique) + adjacent.bit_count() <= to_beat:
            return False
        return not exclusive or len(clique) + len([group for group in exclusive if group & adjacent]) > to_beat

    def passes(clique: Clique) -> bool:
        budget.visited += budget.test_cost * (len(clique) > 2)
        return compatible(clique)

    stack: list[tuple[Clique, int]] = [((), (1 << len(neighbours)) - 1 if among is None else among)]
    while stack:
        clique, adjacent = stack.pop()
        if not adjacent or not may_win(clique, adjacent):
            continue
        if budget.visited >= budget.limit:
            budget.ran_out = True
            break
        budget.visited += 1
        vertex = next(members(adjacent))
        stack.append((clique, adjacent ^ (1 << vertex)))
        clique, adjacent = (*clique, vertex), adjacent & neighbours[vertex]
        if not may_win(clique, adjacent):
            continue
        # Where all that is left forms one clique, a single test may reach the bound.
        if adjacent and all(adjacent & ~neighbours[other] == 1 << other for other in members(adjacent)):
            whole = (*clique, *members(adjacent))
            if passes(whole):
                best, to_beat = whole, len(whole)
                continue
        if passes(clique):
            if len(clique) > to_beat:
                best, to_beat = clique, len(clique)
            stack.append((clique, adjacent))
    return best
