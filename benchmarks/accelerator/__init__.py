"""The check of a GPU. Run it with `python -m benchmarks.accelerator`."""
