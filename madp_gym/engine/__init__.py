"""What runs a problem. `dynamics` is its public face, and nothing here knows `Problem`."""
