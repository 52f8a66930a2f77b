"""The front doors: chunked loops on the host around compiled kernels."""
