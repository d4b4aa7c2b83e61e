"""Names, units and checks: from a syntax tree to the model IR."""

from imprel.compiler.frontend.driver import compile_model

__all__ = ["compile_model"]
