"""Pictures of models and results. Importing any module here loads matplotlib."""
