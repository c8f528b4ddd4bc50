"""The compiling of kernels, as far as the window needs it. Unlike the other modules here, it imports at once."""

from mipscore.kernel_cache import compile_ahead, kernel_being_compiled

__all__ = ["compile_ahead", "kernel_being_compiled"]
