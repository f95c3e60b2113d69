"""The paper's merge step, on a scene: local marginals, correspondence graph, search, verification."""

from ..config import Config
from .constellations import rules_of, search
from .decision import decide
from .drift import DriftBound
from .graph import CorrespondenceGraph
from .marginals import LocalMarginals
from .scene import Scene
from .search import Budget
from .survey import Finding, Survey


class Merger:
    """Keeps what one step hands to the next. It changes no map: it reports findings."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.marginals = LocalMarginals()
        self.searches_cut_short = 0
        self._graph = CorrespondenceGraph(rules_of(config))
        self._drift: DriftBound | None = None

    def map_changed(self) -> None:
        """Call after a merge, an undo or the start of a run."""
        self._drift = None

    def survey(self, scene: Scene, keyframe: int) -> Survey:
        """Look at the stretch that ends at a keyframe."""
        self.marginals.update(scene)
        if keyframe < len(scene.travel) - 1:
            drift = DriftBound(scene, keyframe, self.marginals.variances)
        else:
            drift = self._drift = self._drift or DriftBound(scene, keyframe, self.marginals.variances)
            drift.follow(scene)
        return Survey(scene, keyframe, self.marginals, drift, self.config)

    def find_constellation(self, survey: Survey) -> Finding | None:
        """The best hypothesis that the stretch duplicates another place, with the verdict on it."""
        budget = Budget(self.config.merging.node_budget)
        matches = search(survey, self._graph, budget)
        self.searches_cut_short += budget.ran_out
        return decide(matches, self._graph.rules, budget) if matches else None
