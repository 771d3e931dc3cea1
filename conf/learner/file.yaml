# A log with excited inputs, read with the keys of data=file.
defaults:
  - /data/file@_here_
