"""The front calls, each with the record that it returns."""
