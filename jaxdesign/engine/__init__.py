"""`optimize` as a plan of stages. Each takes a candidates of designs and returns a better one."""
