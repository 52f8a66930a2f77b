"""`posterior` and its two families of methods: by tolerance, and by a density."""
