"""The two-level Kriging scheme of Schöbi and Sudret (2017). `scheme.solve` is its entry point."""
