# The fields of torchioc.Matching. null keeps the default there.
name: matching
iterations: null
