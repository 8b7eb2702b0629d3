"""What can be known of a model without simulating it: its states, and exact answers."""
