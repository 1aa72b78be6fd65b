"""Channel knowledge, pilots, path estimation, receiver impairments and sensing."""

from zcnn.channel.impairments import Impairments
from zcnn.estimation.csi import NoisyCSI, PerfectCSI, PilotCSI
from zcnn.estimation.estimator import ChannelEstimate, PathEstimator
from zcnn.estimation.pilots import EmbeddedPilots

__all__ = [
    "ChannelEstimate",
    "EmbeddedPilots",
    "Impairments",
    "NoisyCSI",
    "PathEstimator",
    "PerfectCSI",
    "PilotCSI",
]
