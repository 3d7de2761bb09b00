"""The runners. They know no model by name."""
