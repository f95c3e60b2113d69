"""The frame that the map is published in: its own, another localiser's, or a fleet's.

The engine always maps in its own. Another frame carries each keyframe, and with it all that hangs on that keyframe.
"""

from ..arrays.geometry import inverse
from ..catalogue import in_map_frame
from ..catalogue.listing import Listing
from ..model.edits import Edit
from ..model.state import MapState
from ..records import Floats, Odometry
from ..slam import Slam
from ..views import Hypothesis, Localization, Peer, Status


class Frame:
    """The map's own frame, which leaves everything as it is."""

    is_own = True

    def follow(self, slam: Slam, sample: Odometry) -> None:
        """Take note of a sample that the map has just taken."""

    def close_loops(self, slam: Slam) -> None:
        """After a step, merge what the frame shows to be the same."""

    def poses(self, state: MapState, own: Floats) -> Floats:
        """Return the keyframes' poses, given those in the map's own frame."""
        return own

    def map_from_odom(self, slam: Slam, own: Floats) -> Floats:
        """Return the correction to the odometry, given the one in the map's own frame."""
        return own

    def listing(self, own: Listing, own_poses: Floats, poses: Floats) -> Listing:
        """Return all landmarks, given the map's own and its keyframes' poses in both frames."""
        return own if poses is own_poses else own.carried(poses @ inverse(own_poses))

    def edits(self, state: MapState, poses: Floats) -> list[Edit]:
        """Return all edits, with their poses in this frame."""
        return in_map_frame(state.edits, poses)

    def has_edits(self, state: MapState) -> bool:
        """Say whether there are any."""
        return bool(state.edits)

    def track_id(self, uid: int, own_id: int) -> int:
        """Return the id that a track is published under."""
        return own_id

    def localization(self, own: tuple[Localization, str]) -> tuple[Localization, str]:
        """Return the state and its reason, given those in the map's own frame."""
        return own

    def hypotheses(self) -> tuple[Hypothesis, ...]:
        """Return those beside the map's own."""
        return ()

    def decide(self, number: int, status: Status) -> Hypothesis | None:
        """Accept, reject or undo a hypothesis, unless it is the map's own. Raises MergeError."""
        return None

    def peers(self) -> tuple[Peer, ...]:
        """Return the other robots that share the frame."""
        return ()
