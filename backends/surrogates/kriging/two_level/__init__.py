"""Schöbi and Sudret's own scheme, as published: AK-MCS under a second level of Kriging."""
