"""Paths, random channel models, propagation and noise."""

from zcnn.channel.models import AWGNChannel, ChannelModel, RayleighChannel
from zcnn.channel.paths import Paths
from zcnn.channel.profiles import Profile, ProfileChannel
from zcnn.channel.propagation import awgn, propagate

__all__ = [
    "AWGNChannel",
    "ChannelModel",
    "Paths",
    "Profile",
    "ProfileChannel",
    "RayleighChannel",
    "awgn",
    "propagate",
]
