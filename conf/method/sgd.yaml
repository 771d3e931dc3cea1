# The fields of torchioc.SGD. null keeps the default there.
name: sgd
optimizer: null  # soap, adam, adamw, rmsprop or sgd
learning_rate: null
steps: null
batch_size: null
finish_steps: null
tolerance: null
precision: null  # float64 or float32
log_dir: null  # the run's folder
tensorboard: null
resume: null  # a checkpoint, or the folder of an interrupted run
progress_bar: null
