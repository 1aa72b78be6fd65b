"""Channel codes, turbo equalization, HARQ, and frames as files."""

from zcnn.coding.base import Code
from zcnn.coding.blocks import Blocks, Reception
from zcnn.coding.convolutional import ConvolutionalCode
from zcnn.coding.exit_charts import ExitChart, exit_chart
from zcnn.coding.export import read_frames, write_frames
from zcnn.coding.harq import Harq
from zcnn.coding.ldpc import LDPCCode
from zcnn.coding.scheme import Scheme

__all__ = [
    "Blocks",
    "Code",
    "ConvolutionalCode",
    "ExitChart",
    "Harq",
    "LDPCCode",
    "Reception",
    "Scheme",
    "exit_chart",
    "read_frames",
    "write_frames",
]
