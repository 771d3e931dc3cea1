# Run the system as a black box. The keys after dt are those of torchioc.Probing.
source: plant
dt: null  # the expert's sample period; a system that is itself a plant keeps its own
amplitude: null
runs: null
duration: null
starts: null
policy: null  # a section whose _target_ gives a function
