"""From failure and repair rates to the chance of losing data. All times are in hours."""
