"""Channel knowledge, pilots, path estimation, receiver impairments and sensing."""

from zcnn.channel.impairments import Impairments
from zcnn.estimation.csi import NoisyCSI, PerfectCSI, PilotCSI
from zcnn.estimation.estimator import PathEstimator
from zcnn.estimation.pilots import EmbeddedPilots
from zcnn.estimation.radar import DelayDopplerMap, Radar, Targets
from zcnn.estimation.refinement import ChannelEstimate, refine_paths
from zcnn.estimation.sensing import evaluate_sensing

__all__ = [
    "ChannelEstimate",
    "DelayDopplerMap",
    "EmbeddedPilots",
    "Impairments",
    "NoisyCSI",
    "PathEstimator",
    "PerfectCSI",
    "PilotCSI",
    "Radar",
    "Targets",
    "evaluate_sensing",
    "refine_paths",
]
