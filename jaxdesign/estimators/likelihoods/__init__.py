"""What stands for the likelihood in a contrastive bound: the model's own, or one that is fitted.

The lower bound holds for any function in its place, and is tight for the true one.
"""
