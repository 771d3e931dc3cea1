from torchioc.experts import pose  # noqa: F401
