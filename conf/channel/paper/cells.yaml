# Six paths in fixed (delay, Doppler) cells, chosen so that the roots differ widely in what they separate.
_target_: zcnn.analysis.CellChannel
cells: [[0, 1], [0, 2], [1, 0], [1, 1], [2, 0], [3, -2]]
