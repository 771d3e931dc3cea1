# Arguments of lightning.Trainer, for method=sgd. Add others as +trainer.max_time=00:01:00:00.
accelerator: null  # follows the key device
devices: null
