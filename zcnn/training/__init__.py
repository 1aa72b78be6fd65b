"""Private: the training loop behind train.py. The only place that imports Lightning."""
