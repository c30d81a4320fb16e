"""The paper's five experiments, with every baseline."""
