"""The common map: what all the shares that a robot holds come to. Robots that hold the same shares get the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays.geometry import inverse
from ..arrays.stopwatch import Stopwatch
from ..catalogue.listing import Listing
from ..config import Config
from ..joining import for_joining
from ..model import tables
from ..model.edits import Edit
from ..records import Floats
from ..slam import Slam
from ..views import Peer, Status
from .assembly import Assembly, chosen_runs
from .looks import Looks
from .matches import Connections, Match, Verdicts, fleet_id
from .objects import gone_tracks, listed
from .shares import Share
from .solving import Solution, close_loops, join_near, lay_out, solution_of


@dataclass(frozen=True)
class CommonMap:
    """All that is joined to one robot's map, in the frame that they agree on."""

    poses: dict[tuple[int, int], Floats]
    """Of each run's uid and node's id."""
    listing: Listing
    edits: list[Edit]
    """The other robots', with their poses in that frame."""
    peers: tuple[Peer, ...]
    giver: str
    """The robot whose frame it is."""


class Mapper:
    """Solves the common map afresh each time, from its last solution, and searches what is new in it."""

    def __init__(self, name: str) -> None:
        self.looks = Looks(name)
        self._solution: Solution = {}
        self.nodes = 0
        self.diverged = False

    def update(
        self, own: Share, shares: Sequence[Share], verdicts: Verdicts, config: Config, exact: bool
    ) -> tuple[CommonMap | None, list[Match]]:
        """Return the common map, unless the robot is alone in it, and the matches that it has found."""
        matches = [match for share in shares for match in share.notes.matches]
        graph = _Graph(own, shares, matches, verdicts, config, self._solution)
        found = graph.search(self.looks) if config.merging.mode != "off" else []
        self._solution, self.nodes = solution_of(graph.assembly), len(graph.assembly.nodes)
        if graph.is_outdated:
            graph = _Graph(own, shares, matches + found, verdicts, config, self._solution)
        common = graph.solved(exact)
        self.diverged = graph.slam.estimator.diverged
        self._solution = {} if self.diverged else solution_of(graph.assembly)
        return common, found


class _Graph:
    """One assembly with its merges in force."""

    def __init__(
        self,
        own: Share,
        shares: Sequence[Share],
        matches: list[Match],
        verdicts: Verdicts,
        config: Config,
        earlier: Solution,
    ) -> None:
        self._own, self._shares, self._proposing = own, shares, config.merging.mode == "propose"
        runs, self._home = chosen_runs(shares), own.runs[0].uid
        self._connections = connections = Connections((run.uid for _, run in runs), matches, verdicts)
        mine = frozenset(run.uid for run in own.runs)
        runs = [one for one in runs if one[1].uid in mine or not connections.are_parted(mine, frozenset([one[1].uid]))]
        # Association merges a landmark with earlier rows, so the robot's own runs come last.
        self.assembly = assembly = Assembly(sorted(runs, key=lambda one: one[0].author.name == own.author.name))
        state, pairs = assembly.state, [assembly.own_pairs]
        for one, other in assembly.own_pairs.tolist():
            connections.connect(assembly.run_of(one), assembly.run_of(other))
        for (_, run), component in zip(assembly.runs, state.run_components.tolist(), strict=True):
            connections.connect(run.uid, assembly.runs[component][1].uid)
        for match in sorted(matches, key=lambda one: (not one.sides, one.hypothesis.stamp_ns, one.hypothesis.id)):
            tracks = assembly.tracks(match.hypothesis.pairs)
            pairs.append(connections.in_force(match, tracks, assembly.run_of))
            state.refusals += map(tuple, tracks.tolist()) if match.status(verdicts) is not Status.ACCEPTED else ()

        reach = max(share.reach for share, _ in runs)
        lay_out(assembly, earlier, merged := np.concatenate(pairs))
        far = join_near(state, merged, reach)
        self._missed = [entry for share in shares for entry in share.notes.gone]
        self.slam = Slam(state, for_joining(config, state.planar, reach), Stopwatch())
        close_loops(self.slam, far)
        state.tracks["absence"][:] = gone_tracks(assembly, self._missed)
        self.is_outdated = False
        """The search has merged what is not in force."""

    def _component(self) -> int:
        state = self.assembly.state
        return int(state.components()[np.argmax(state.keyframes["run_uid"] == self._home)])

    def search(self, looks: Looks) -> list[Match]:
        """Search as `merge` does, and return what is new."""
        assembly, state, known = self.assembly, self.assembly.state, self.assembly.state.hypotheses
        self.slam.review_at(looks.due(assembly, self.slam.scene, self._component()))
        stamp_ns, found = int(state.keyframes["stamp_ns"].max()), []
        for merge in (merge for number, merge in state.merges.items() if number > known):
            sides = tuple(self._connections.group(assembly.run_of(track)) for track in merge.tracks[0].tolist())
            if self._connections.are_parted(*sides) and sides[0] != sides[1]:
                self.is_outdated = True
                break
            uids, status = state.tracks["uid"][merge.tracks], Status.PROPOSED if self._proposing else Status.ACCEPTED
            number, reason = fleet_id(tables.uid_of(stamp_ns, uids.astype(float))), merge.hypothesis.reason
            if joins := sides[0] != sides[1]:
                reason = f"joins the map of {self._names(sides[0])} to that of {self._names(sides[1])}: {reason}"
                self._connections.connect(min(sides[0]), min(sides[1]))
            hypothesis = replace(
                merge.hypothesis, id=number, stamp_ns=stamp_ns, pairs=uids, status=status, reason=reason
            )
            found.append(Match(hypothesis, sides if joins else ()))
            self.is_outdated |= self._proposing
            if self._proposing and joins:
                break
        return found

    def _names(self, runs: frozenset[int]) -> str:
        return ", ".join(sorted({share.author.name for share, run in self.assembly.runs if run.uid in runs}))

    def solved(self, exact: bool) -> CommonMap | None:
        """Optimise the graph in the frame of the robot that gives it."""
        assembly, state, estimator = self.assembly, self.assembly.state, self.slam.estimator
        inside = state.components() == (component := self._component())
        runs = set(state.keyframes["run_uid"][inside].tolist())
        members = [share for share in self._shares if any(run.uid in runs for run in share.runs)]
        if len(members) < 2:
            return None
        giver = min(members, key=lambda share: (share.rank, share.runs[0].submaps[0].stamps_ns[0], share.author))
        origin = next(run for run in giver.runs if run.uid in runs)
        estimator.refresh()
        state.move_component(component, inverse(self._motion(origin.uid, origin.keyframes, origin.poses, 0)))
        tracks = ((assembly.track_of.get(uid), anchor) for uid, anchor in giver.notes.anchors)
        state.anchors = {
            track: one for track, one in tracks if track is not None and inside[state.tracks["first"][track]]
        }
        estimator.polish() if exact or state.anchors else estimator.rebuild(len(state.keyframes))
        if estimator.diverged:
            return None
        if not state.anchors:
            state.move_component(component, inverse(self._motion(origin.uid, origin.keyframes, origin.poses, 0)))
        poses = {key: state.keyframes["pose"][row].copy() for key, row in assembly.nodes.items() if inside[row]}
        listing = listed(assembly, inside[state.tracks["first"]], gone_tracks(assembly, self._missed))
        others = [share for share in members if share is not self._own]
        edits = [edit for share in others for edit in self._edits(share, runs)]
        return CommonMap(poses, listing, edits, self._peers(others, poses), giver.author.name)

    def _motion(self, run: int, keyframes: list[int], poses: Floats, node: int) -> Floats:
        """Return what takes one copy of a run into the common frame around a node, which the copy in use may lack."""
        nodes, common = self.assembly.nodes, self.assembly.state.keyframes["pose"]
        shared = [place for place, number in enumerate(keyframes) if (run, number) in nodes]
        place = min(shared, key=lambda place: abs(place - node), default=node)
        row = nodes.get((run, keyframes[place]), int(np.argmax(self.assembly.state.keyframes["run_uid"] == run)))
        return common[row] @ inverse(poses[place])

    def _edits(self, share: Share, inside: set[int]) -> list[Edit]:
        runs, edits = {run.uid: run for run in share.runs}, []
        for run, edit in ((runs[uid], edit) for uid, edit in share.notes.edits if uid in inside):
            node = run.keyframes.index(edit.keyframe)
            pose = self._motion(run.uid, run.keyframes, run.poses, node) @ run.poses[node] @ edit.pose
            edits.append(replace(edit, keyframe=-1, pose=pose))
        return edits

    def _peers(self, shares: list[Share], poses: dict[tuple[int, int], Floats]) -> tuple[Peer, ...]:
        runs: dict[str, dict[int, Floats]] = {}
        for share in sorted(shares, key=lambda one: one.author):
            for run in share.runs if share.author.name != self._own.author.name else ():
                if path := [poses[key] for number in run.keyframes if (key := (run.uid, number)) in poses]:
                    runs.setdefault(share.author.name, {})[run.uid] = np.array(path)
        return tuple(Peer(name, tuple(paths.values())) for name, paths in runs.items())
