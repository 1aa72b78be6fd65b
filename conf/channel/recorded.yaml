_target_: zcnn.RecordedChannel.from_file
path: null # an .npz or .mat file with gain, delay or delay_s, and doppler or doppler_hz
n: ${n}
spacing_hz: 15.0e+3 # of the subcarriers; it converts delay_s and doppler_hz
normalize: true # scale the whole collection to a mean power of 1
