"""Ways of holding value functions. `protocols` says what each must provide."""
