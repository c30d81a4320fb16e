"""The jitted step, the scanned loop, replication over seeds and devices, and checkpoints."""
