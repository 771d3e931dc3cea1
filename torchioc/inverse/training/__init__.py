"""Policy matching by gradient descent. Lightning is imported only once training starts."""

from torchioc.inverse.training.settings import SGD, is_main_process

__all__ = ["SGD", "is_main_process"]
