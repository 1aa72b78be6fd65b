# The receiver is given its paths exactly.
_target_: zcnn.PerfectCSI
