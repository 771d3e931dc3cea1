"""Policy matching by gradient descent. Lightning is imported only once training starts."""

from torchioc.methods.sgd.sgd_method import SGD, is_main_process

__all__ = ["SGD", "is_main_process"]
