"""Root design, overlap, diversity and leakage."""

from zcnn.analysis.cells import CellChannel, grid_cells
from zcnn.analysis.equivalent import EquivalentChannel, equivalent_channel
from zcnn.analysis.leakage import delay_leakage, doppler_leakage, doppler_spread, pulse_span, window_loss_db
from zcnn.analysis.overlap import OverlapEstimate, overlap_probability, simulate_overlap
from zcnn.analysis.pairwise import error_eigenvalues, error_matrix, error_rank, pairwise_error_probability
from zcnn.analysis.projection import plot_projection
from zcnn.analysis.roots import RootOption, RootTracker, best_root, root_table
from zcnn.analysis.union import Diversity, diversity, diversity_slope

__all__ = [
    "CellChannel",
    "Diversity",
    "EquivalentChannel",
    "OverlapEstimate",
    "RootOption",
    "RootTracker",
    "best_root",
    "delay_leakage",
    "diversity",
    "diversity_slope",
    "doppler_leakage",
    "doppler_spread",
    "equivalent_channel",
    "error_eigenvalues",
    "error_matrix",
    "error_rank",
    "grid_cells",
    "overlap_probability",
    "pairwise_error_probability",
    "plot_projection",
    "pulse_span",
    "root_table",
    "simulate_overlap",
    "window_loss_db",
]
