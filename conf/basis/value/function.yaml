_target_: null  # the dotted path of a function of the states
_partial_: true
