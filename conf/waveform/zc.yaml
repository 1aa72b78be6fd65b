_target_: zcnn.ZC
root: null # null takes the design rule's
mode: time # which rule: time or frequency
