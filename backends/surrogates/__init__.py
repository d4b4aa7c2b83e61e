"""Stand-ins for a limit state whose runs are dear."""
