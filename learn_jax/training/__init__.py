"""The jitted step, its batches, the loop, replication over seeds and devices, and checkpoints."""
