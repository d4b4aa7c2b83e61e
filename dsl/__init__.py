"""Model text to a syntax tree with source spans."""

from imprel.dsl.files import read_model_text

__all__ = ["read_model_text"]
