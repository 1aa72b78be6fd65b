"""When a point ends."""

import math
from dataclasses import dataclass
from typing import Any

from zcnn._checks import check_bool, check_int
from zcnn.evaluation.record import Point


@dataclass(frozen=True)
class StopRule:
    """A point runs over the blocks from ``start`` to ``stop``, or until every detector has ``errors`` errors."""

    start: int
    stop: int
    errors: float
    skip_higher_snr: bool

    @classmethod
    def checked(
        cls, frames_per_block: int, frame_errors: Any, max_frames: Any, skip_higher_snr: Any, shard: Any
    ) -> "StopRule":
        """Return the rule for the arguments of `evaluate`."""
        errors = math.inf if frame_errors in (None, math.inf) else check_int("frame_errors", frame_errors, 1)
        blocks = max(1, check_int("max_frames", max_frames, 1) // frames_per_block)
        check_bool("skip_higher_snr", skip_higher_snr)
        if not isinstance(shard, tuple | list) or len(shard) != 2:
            raise ValueError(f"shard={shard!r} is not valid; use (index, count), such as (0, 4)")
        count = check_int("shard.count", shard[1], 1, blocks)
        index = check_int("shard.index", shard[0], 0, count - 1)
        if count == 1:
            return cls(0, blocks, errors, skip_higher_snr)
        # A shard sees only its own errors, so it cannot tell when the whole has enough.
        return cls(blocks * index // count, blocks * (index + 1) // count, math.inf, False)

    def reason(self, point: Point, chunk: int) -> str | None:
        """Return why the point is over, or None. Errors are looked at only where a chunk or the budget ends."""
        spent = point.stop >= self.stop
        enough = min(tally.effective_errors for tally in point.tallies.values()) >= self.errors - 1e-6
        if enough and (spent or point.stop % chunk == 0):
            return "frame_errors"
        return "max_frames" if spent else None
