"""The transceiver, the effective channel, and the one source of random frames."""

from zcnn.link.effective import Taps, channel_matrix, channel_taps
from zcnn.link.frames import Frames, FrameSource
from zcnn.link.seeding import seeded_generator
from zcnn.link.transceiver import Transceiver

__all__ = [
    "FrameSource",
    "Frames",
    "Taps",
    "Transceiver",
    "channel_matrix",
    "channel_taps",
    "seeded_generator",
]
