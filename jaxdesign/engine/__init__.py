"""`optimize` as a plan of stages. Each takes a field of designs and returns a better one."""
