# The fields of torchioc.Paper. null keeps the default there.
name: paper
alpha_V: null  # the gains are worked out from the data
alpha_R: null
sample_threshold: null
window_threshold: null
window: null
tolerance: null
iterations: null
restarts: null
R: null  # where the updates start
Q: null
W_V: null
hjb: null  # plain or enhanced
