"""What users call: `estimate`, its result, and the command."""
