"""What the outside sees of the map: its landmarks in the published frame, with the operators' edits."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..arrays.geometry import inverse, transform
from ..catalogue import Catalogue
from ..catalogue.changes import Change
from ..catalogue.listing import Listing
from ..closing.neighbourhood import Neighbourhood
from ..errors import EditError
from ..frames import Frame
from ..model.state import MapState
from ..records import Floats, Ints
from ..slam import Slam
from ..views import Found, Hypothesis
from .viewing import list_landmarks


class Presenter:
    """Belongs to one `Slam`. With a `fixed` map, that is what it shows and edits."""

    def __init__(self, slam: Slam, fixed: MapState | None, frame: Frame) -> None:
        self._slam, self.shown, self.frame = slam, fixed or slam.state, frame
        self.surplus = 0
        """How many more landmarks the last catalogue had than the map's own."""
        self._ids: dict[int, int] = {}
        """By uid, the ids that the last catalogue gave; -1 for a deleted landmark."""
        self._due_at = 0

    def own_listing(self) -> tuple[Floats, Listing]:
        """Return the keyframes' poses and the map's own landmarks, in its own frame and with no edit."""
        slam, (poses, positions) = self._slam, self._slam.estimator.estimate()
        graph, marginals = Neighbourhood(slam.scene).graph(), slam.stretches.merger.marginals
        return poses, list_landmarks(slam.state, poses, positions, graph, marginals, len(self.shown.tracks))

    def catalogue(self) -> Catalogue:
        """Return the map as it is published."""
        own_poses, own = self.own_listing()
        poses = self.frame.poses(self._slam.state, own_poses)
        listing, edits = self.frame.listing(own, own_poses, poses), self.frame.edits(self.shown, poses)
        catalogue = Catalogue(self.shown, poses, listing, edits, self._slam.scene.max_range)
        self.surplus = int(own.gone.sum() - len(own) + len(catalogue.listing) - catalogue.listing.gone.sum())
        self._ids = dict.fromkeys(own.rows, -1) | catalogue.listing.ids() if edits or not self.frame.is_own else {}
        return catalogue

    def poses(self) -> Floats:
        """Return the keyframes' poses in the published frame, as the state has them."""
        return self.frame.poses(self._slam.state, self._slam.state.keyframes["pose"])

    def estimate(self) -> tuple[MapState, Floats, Floats]:
        """Return the state, its poses and its positions as they are saved, which is in the published frame."""
        state, (own, positions) = self._slam.state, self._slam.estimator.estimate()
        if (poses := self.frame.poses(state, own)) is own:
            return state, poses, positions
        motions, saved = (poses @ inverse(own))[state.tracks["nearest"]], object.__new__(MapState)
        anchors = {
            track: replace(one, position=tuple(transform(motions[track], np.array(one.position)).tolist()))
            for track, one in state.anchors.items()
        }
        vars(saved).update(vars(state), anchors=anchors)
        return saved, poses, transform(motions, positions)

    def landmark_ids(self, state: MapState, tracks: Ints | None = None) -> Ints:
        """Return the id of each track's landmark, or of these tracks', as of the last catalogue; -1 for none."""
        landmarks = state.shown_landmarks() if tracks is None else state.shown_landmarks()[tracks]
        names = zip(*(state.tracks[name][landmarks].tolist() for name in ("uid", "public_id")), strict=True)
        ids = np.array([self._ids.get(uid, self.frame.track_id(uid, number)) for uid, number in names], np.int64)
        return np.where(
            (landmarks >= 0) & (landmarks < (np.inf if self.shown is self._slam.state else len(self.shown.tracks))),
            ids,
            -1,
        )

    def identify(self, serials: Ints) -> Ints:
        """Return the id of the landmark that each of these open tracks belongs to, or -1."""
        state, table, ids = self._slam.state, self._slam.run.tracks, np.full(len(serials), -1)
        tracks = np.append(table["track"], -1)[np.where(serials >= 0, table["serial"].searchsorted(serials), -1)]
        if (mapped := tracks >= 0).any():
            ids[mapped] = self.landmark_ids(state, state.tracks.rows(tracks[mapped]))
        return ids

    def hypotheses(self, own: Iterable[Hypothesis], poses: Floats | None = None) -> list[Hypothesis]:
        """Return hypotheses with published ids in place of rows, and in the published frame."""
        state, published = self._slam.state, []
        poses = self.poses() if poses is None else poses
        for one in own:
            names = zip(*(state.tracks[name][one.pairs].ravel().tolist() for name in ("uid", "public_id")), strict=True)
            one, rows = replace(one, pairs=np.reshape([self.frame.track_id(*n) for n in names], (-1, 2))), one.pairs
            if not self.frame.is_own:
                keyframe = state.tracks["nearest"][rows[0, 1]]
                motion = poses[keyframe] @ inverse(state.keyframes["pose"][keyframe])
                between = motion @ one.older_from_newer @ inverse(motion)
                one = replace(one, ends=transform(motion, one.ends), older_from_newer=between)
            published.append(one)
        return published

    def change(self, change: Change, stamp_ns: int, frames: Iterable[str]) -> Found | None:
        """Carry out an operator's edit. Returns the landmark, unless it is deleted. Raises EditError."""
        change.check(set(frames))
        if change.pinned and self._slam.scene.config.follow_map_frame:
            raise EditError("with follow_map_frame the other localiser holds the frame, so nothing can be pinned")
        if change.pinned and self.shown is self._slam.state:
            self._slam.estimator.polish()
        uid = self.catalogue().change(change, stamp_ns, self._component())
        listing = self.hold_pins().listing
        return None if (row := listing.rows.get(uid)) is None else listing.landmarks.found(row, bool(listing.gone[row]))

    def _component(self) -> int:
        """Return the component whose frame is the map's."""
        return min(self.shown.anchored_components(), default=0)

    def hold_pins(self) -> Catalogue:
        """Bring the anchors in line with the pins."""
        self._slam.estimator.refresh()
        catalogue = self.catalogue()
        if catalogue.hold_pins() and self.shown is self._slam.state:
            self.shown.revision += 1
            self._slam.estimator.rebuild()
        return catalogue

    def follow_objects(self, now: bool = False) -> bool:
        """Now and then, hand edits and numbers on to the landmarks that their objects have become."""
        state, made = self.shown, self._slam.state.keyframes_made
        if not now and made < self._due_at:
            return False
        self._due_at = made + max(16, len(state.keyframes) // 16)
        if not (
            self.frame.has_edits(state) or (state.unique and state.is_unique(state.tracks["label"][state.gone()]).any())
        ):
            return False
        handed = self.catalogue().follow_objects(self._component())
        self.hold_pins()
        return handed
