"""The Hydra configuration, installed as `torchioc.conf`."""
