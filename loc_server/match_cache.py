"""A session's matches, so that each keyframe is matched only once (Ventura et al. 2014, 5.1)."""

import numpy as np

from loc_server.registration import Tracks
from loc_server.search.matching.matches import Matches
from slam_core.geometry.transforms import Rigid, stack

_MAX_MATCHES = 1000  # Of a keyframe. With a window of 8, a session then holds at most half a megabyte.


class MatchCache:
    def __init__(self) -> None:
        self._by_keyframe: dict[int, Matches] = {}

    def add(self, keyframe_id: int, matches: Matches, window: int) -> None:
        """Keep a keyframe's matches, and drop those of all but the last `window` keyframes."""
        self._by_keyframe[keyframe_id] = matches[:: len(matches) // _MAX_MATCHES + 1]
        if len(self._by_keyframe) > window:
            del self._by_keyframe[next(iter(self._by_keyframe))]

    def seen_from(self, poses: dict[int, Rigid]) -> Tracks:
        """The matches of the keyframes that have a pose, grouped by map point."""
        keyframes = [number for number in self._by_keyframe if number in poses]
        each = [self._by_keyframe[number] for number in keyframes]
        matches = Matches.join(each)
        owners = np.repeat(np.arange(len(each)), list(map(len, each)))
        rotations, centres = stack([poses[number] for number in keyframes])
        tracks = Tracks(
            np.unique(matches.ids, return_inverse=True)[1],
            matches.rays,
            matches.sigmas,
            rotations[owners],
            centres[owners],
            np.array(keyframes)[owners],
            matches.points,
        )
        return tracks[np.argsort(tracks.tracks, kind="stable")]
