"""What the models share in turning draws or factors into tables, densities and predictions."""
