"""What every engine offers. Questions and reductions need know nothing else of one."""
