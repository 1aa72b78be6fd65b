# A terminated convolutional code: by default, rate 1/2 with 64 states.
_target_: zcnn.ConvolutionalCode
generators: [133, 171] # octal, one for each output
puncture: null # which coded bits are sent: [1, 1, 1, 0] gives rate 2/3
info_bits: null # of a codeword; null takes as many as its frames hold
frames: null # that a codeword spans; null takes as few as hold info_bits, or else 1
interleaver_seed: 0 # null sends the codeword in order
