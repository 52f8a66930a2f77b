"""Reading and writing what users keep: saved results, and sheets of runs."""
