"""Random worlds with random blemishes, to find the next confident wrong answer."""
