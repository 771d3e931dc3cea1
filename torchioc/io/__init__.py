"""From files to `Trajectories`: `formats` reads a file's contents; the rest selects and prepares signals."""
