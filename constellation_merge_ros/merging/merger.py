"""The paper's merge step, on a SLAM graph: local marginals, correspondence graph, search, verification."""

from collections.abc import Iterator

from ..config import Config
from ..records import Ints
from .association import Associator
from .constellations import Correspondences, correspondences, query_rows, rules_of, search
from .decision import decide
from .drift import DriftBound
from .graph import CorrespondenceGraph
from .marginals import LocalMarginals
from .matches import Match
from .slam_graph import SlamGraph
from .stretch import Assessment, Stretch

_NODES_PER_NEWS, _MAX_PATIENCE = (150, 4000), 5
"""A search waits for one more new track for each so many nodes that it visited, without a lead and with one."""


class Merger:
    """Holds the caches that one step hands to the next. It returns assessments, and never changes the map."""

    def __init__(self, config: Config) -> None:
        self.searches_cut_short = 0
        self.has_lead = False
        """Whether the last search of the newest stretch found a match that is likelier than chance."""
        self._patience = 1
        self.reset(config)

    def reset(self, config: Config) -> None:
        """Drop every cache, because the map's noise or its tracks' keys have changed."""
        self.config, self.marginals, self._graph = config, LocalMarginals(), CorrespondenceGraph(rules_of(config))
        self.map_changed()
        self.search_again()

    def map_changed(self) -> None:
        """Drop the drift bound. Call this after a merge, an undo or the start of a run."""
        self._drift: DriftBound | None = None

    def search_again(self) -> None:
        """Have the next step search and associate anew, though no landmark is new."""
        self._searched: set[tuple[int, bool]] = set()
        self._associator = Associator()

    def stretch(self, slam: SlamGraph, keyframe: int) -> Stretch:
        """Return the stretch that ends at a keyframe, with its local marginals and drift bound up to date."""
        self.marginals.update(slam)
        if keyframe < len(slam.travel) - 1:
            drift = DriftBound(slam, keyframe, self.marginals.variances(slam))
        else:
            drift = self._drift = self._drift or DriftBound(slam, keyframe, self.marginals.variances(slam))
            drift.follow(slam)
        return Stretch(slam, keyframe, self.marginals, drift, self.config)

    def associate(self, stretch: Stretch) -> list[Assessment]:
        """Return the sure associations of the stretch's landmarks with the map around them."""
        return self._associator.associate(stretch)

    def correspondences(self, stretch: Stretch) -> Correspondences | None:
        """Return the correspondence graph of the stretch's unexplained landmarks, if it is worth a search."""
        rows = query_rows(stretch)
        self.has_lead &= len(rows) >= 2
        return correspondences(stretch, rows, self._graph) if len(rows) >= 2 and self._has_news(stretch, rows) else None

    def search(self, graph: Correspondences | None) -> Iterator[Match]:
        """Yield the graph's largest geometrically compatible clique, and then its rivals."""
        return search(graph) if graph else iter(())

    def decide(self, graph: Correspondences | None, matches: Iterator[Match]) -> list[Assessment]:
        """Return the assessment of the best match, or none if even that is likelier to be chance."""
        if graph is None:
            return []
        assessment, budget = decide(matches, self._graph.rules, graph.budget), graph.budget
        self._patience = min(1 + budget.visited // _NODES_PER_NEWS[assessment is not None], _MAX_PATIENCE)
        self.searches_cut_short += budget.ran_out
        if graph.stretch.keyframe == len(graph.stretch.slam.travel) - 1:
            self.has_lead = assessment is not None
        return [assessment] if assessment else []

    def _has_news(self, stretch: Stretch, rows: Ints) -> bool:
        """Say whether enough tracks have joined the query, or closed, to repeat the search."""
        if stretch.keyframe < len(stretch.slam.travel) - 1:
            return True
        tracks = stretch.tracks[rows]
        query = set(zip(tracks.tolist(), stretch.slam.open[tracks].tolist(), strict=True))
        if self._searched and len(query - self._searched) < self._patience:
            return False
        self._searched = query
        return True
