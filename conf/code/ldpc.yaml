# The LDPC code of 5G NR. It needs: pip install ".[sionna]"
_target_: zcnn.LDPCCode
rate: 0.5 # or a fraction such as 2/3
iterations: 20 # of belief propagation
info_bits: null # of a codeword; null takes as many as its frames hold
frames: null # that a codeword spans; null takes as few as hold info_bits, or else 1
interleaver_seed: 0 # null sends the codeword in order
